"""Keep compiled code from using up the process's memory mappings, without which XLA crashes.

Linux usually allows 65,530. A kernel takes some 60 for each shape, and a twin many hundreds.
"""

import gc
import threading
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path

import jax

# Code is freed once this share of the mappings that were free at the start has been taken.
_FULL = 0.6
# Counting takes up to 30 ms. No process compiles a tenth of the limit between two counts.
_SECONDS_BETWEEN_COUNTS = 0.5


class _Watch:
    def __init__(self) -> None:
        self.lock, self.is_due, self.counted_at = threading.Lock(), False, -float("inf")
        self.held = 0  # what the last clearing could not free


_watch = _Watch()
# Functions that drop the compiled code which is held outside JAX's own caches.
holders: list[Callable[[], None]] = []


@cache
def limit() -> int | None:
    """The most memory mappings that a process may have, or None if there is no such limit."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return None


def count() -> int:
    """How many memory mappings the process has now."""
    return Path("/proc/self/maps").read_bytes().count(b"\n")


def expect_new_code() -> None:
    """Say that code is about to be compiled or loaded."""
    _watch.is_due = True


def make_room() -> None:
    """Drop all of JAX's compiled code if it has grown too large. It is compiled again on demand."""
    if not _watch.is_due or time.monotonic() - _watch.counted_at < _SECONDS_BETWEEN_COUNTS:
        return
    with _watch.lock:
        _watch.is_due, most = False, limit()
        if most is not None and count() > _watch.held + _FULL * (most - _watch.held):
            for release in holders:
                release()
            jax.clear_caches()
            gc.collect()
            _watch.held = count()
        _watch.counted_at = time.monotonic()
