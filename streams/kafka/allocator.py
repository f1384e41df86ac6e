"""Keeps glibc from handing each fetch's buffers back to the system, only to fault them in for the next."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# Above the largest message, and a few fetches' worth.
_HEAP_BLOCK_BYTES = 20 * 2**20
_KEPT_FREE_BYTES = 32 * 2**20


def reuse_large_buffers() -> None:
    """For the whole process. It does nothing with another C library."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, _HEAP_BLOCK_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _KEPT_FREE_BYTES)
