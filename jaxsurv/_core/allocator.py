"""Two requests to glibc's allocator. With another C library they do nothing."""

import ctypes
import platform
from functools import cache
from typing import Any

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8
# From so many rows, what one step has freed is a large part of the next one's peak memory.
_RELEASE_FROM = 1 << 19
_keeping: list[bool] = []


@cache
def _glibc() -> Any:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


def release_freed(rows: int) -> None:
    """Give freed memory back before a large step: each thread has a pool, so it piles up."""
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
