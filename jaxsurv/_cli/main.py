"""Run a command: results to stdout, everything else to stderr."""

import gc
import io
import json
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from jaxsurv._cli.process import exit_on_interrupt, say, silence
from jaxsurv._errors import InputError
from jaxsurv._wording import for_the_command

_NO_MEMORY = "There is not enough memory. Keep only the rows and columns that you need."


def run() -> int:
    """The console script, which may set up its process as a library must not."""
    exit_on_interrupt()
    # The process is short, and collecting JAX's objects only delays it.
    gc.set_threshold(200_000)
    # The matrices here are tiny, and OpenBLAS's idle threads spin against XLA's.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Code that comes out of JAX's own cache cannot be stored again in the command's.
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    # JAX would take three quarters of a GPU's memory at once, however small the file.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    from jaxsurv._core.memory import keep_freed

    keep_freed()
    status = main()
    gc.freeze()
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    """Return the exit status: 0; 1 for a full disk or memory; 2 for bad input; 130 on Ctrl-C."""
    from jaxsurv._cli.parser import build_parser

    options = build_parser().parse_args(arguments)
    try:
        return _report(options)
    except KeyboardInterrupt:
        say("interrupted")
        return 130
    except (MemoryError, RuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        say(f"error: {_NO_MEMORY}")
        return 1


def _report(options: Namespace) -> int:
    from jaxsurv._cli.call import make_report
    from jaxsurv._core import cache, compiled
    from jaxsurv._results.display import plain
    from jaxsurv._runtime import progress_bars

    folder = None if options.no_cache else cache.private_folder()
    compiled.use(cache.CompiledKernels(folder) if folder else None, is_one_off=True)
    try:
        with for_the_command(), progress_bars(not options.no_progress):
            report, remarks, failure = make_report(options)
            content = report.to_dict() if options.json else None
            text = "" if options.json else str(report)
            findings = report._findings(in_full=options.json)
    except InputError as error:
        say(f"error: {plain(error)}")
        return 2
    finally:
        compiled.use(None)
    # On one terminal the text, which has the findings, would only repeat them.
    is_seen = not options.json and _is_terminal(sys.stdout) and _is_terminal(sys.stderr)
    for warning in [*(x for x in findings if x._warning and not is_seen), *remarks]:
        say(f"warning: {plain(warning)}")
    if content is not None:
        content["warnings"] += filter(None, [*remarks, failure])
        text = json.dumps(content, indent=2, allow_nan=False)
    status = _print(text)
    if failure:
        say(f"error: {failure}")
    return status or int(bool(failure))


def _is_terminal(stream: Any) -> bool:
    return stream is not None and stream.isatty()


def _print(text: str) -> int:
    try:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")
        print(text, flush=True)
    except OSError as error:
        silence(sys.stdout)
        if isinstance(error, BrokenPipeError):  # the reader has gone, as with `| head`
            return 141
        say(f"error: Cannot write the report: {error.strerror}. Send it elsewhere.")
        return 1
    return 0
