"""The command's process: Ctrl-C, and streams that fail. Imported first, so it stays light."""

import os
import signal
import sys
import threading
from contextlib import suppress
from typing import Any


def say(message: str) -> None:
    """A line on stderr. If that is full or closed, the report must still get out."""
    try:
        if sys.stderr is not None:
            print(f"jaxsurv: {message}", file=sys.stderr, flush=True)
    except OSError:
        silence(sys.stderr)


def silence(stream: Any) -> None:
    """Discard what a failed stream still holds, or the interpreter reports it again at exit."""
    with suppress(OSError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def exit_on_interrupt() -> None:
    """End the process at Ctrl-C, whatever its threads are doing.

    Python's own handler waits for the main thread to leave XLA, and then for the workers.
    """
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # a job in the background
        return

    def stop(*_: object) -> None:
        with suppress(OSError):
            os.write(2, b"\n" * os.isatty(2) + b"jaxsurv: interrupted\n")
        os._exit(130)

    signal.signal(signal.SIGINT, stop)
    if os.name == "posix":
        # The operating system's handler writes to this pipe at once.
        heard, told = os.pipe()
        os.set_blocking(told, False)
        signal.set_wakeup_fd(told)
        signal.signal(signal.SIGINT, lambda *_: None)
        threading.Thread(target=lambda: stop(os.read(heard, 1)), daemon=True).start()
