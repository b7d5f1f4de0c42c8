"""The process's memory: the mappings that compiled code takes, and what glibc holds back.

XLA crashes when the mappings run out. Linux usually allows 65,530. A kernel takes some 60 for each
shape, and a twin many hundreds. With a C library other than glibc, the requests to it do nothing.
"""

import ctypes
import gc
import platform
import threading
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax

# Code is freed once this share of the mappings that were free at the start has been taken.
_FULL = 0.6
# Counting takes up to 30 ms. No process compiles a tenth of the limit between two counts.
_SECONDS_BETWEEN_COUNTS = 0.5
_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
# From this many rows, what one step has freed is a large part of the next one's peak memory.
_RELEASE_FROM = 1 << 19
_keeping: list[bool] = []


class _Watch:
    def __init__(self) -> None:
        self.lock, self.is_due, self.counted_at = threading.Lock(), False, -float("inf")
        self.held = 0  # what the last clearing could not free


_watch = _Watch()
# Functions that drop the compiled code which is held outside JAX's own caches.
code_holders: list[Callable[[], None]] = []


@cache
def mapping_limit() -> int | None:
    """The most memory mappings that a process may have, or None if there is no such limit."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return None


def mapping_count() -> int:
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
        _watch.is_due, most = False, mapping_limit()
        if most is not None and mapping_count() > _watch.held + _FULL * (most - _watch.held):
            for release in code_holders:
                release()
            jax.clear_caches()
            gc.collect()
            _watch.held = mapping_count()
        _watch.counted_at = time.monotonic()


@cache
def _glibc() -> Any:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def release_freed(rows: int) -> None:
    """Have glibc give freed memory back before a large step. It piles up in each thread's pool."""
    if rows >= _RELEASE_FROM and not _keeping and _glibc():
        _glibc().malloc_trim(0)


def keep_freed() -> None:
    """For a process of our own: reuse freed memory, from one pool for all the threads.

    Fresh pages for every large array take a fifth of a large call's time.
    """
    if _glibc():
        _keeping.append(True)
        for setting in (_ARENA_MAX, 1), (_MMAP_MAX, 0), (_TRIM_THRESHOLD, 2**31 - 1):
            _glibc().mallopt(*setting)
