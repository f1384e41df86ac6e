"""Compiles the locator's twins. Importing numba is slow, so only a `fast_` module may import this."""

import hashlib
from collections.abc import Callable
from typing import Any, cast

import numba

from processors.compiling import Function


def kernel(arguments: str, is_checked: bool = True) -> Callable[[Function], Function]:
    """For these types alone, so that no fault waits for a compiler. A bad index raises, as in NumPy.

    That check keeps a loop from vectorising. Drop it only where no input can move an index out of range.
    """

    def compile_(function: Function) -> Function:
        # numba's cache holds the constants' values, but notices only changes to the kernel's own file.
        constants = [item for item in function.__globals__.items() if item[0].isupper()]
        function.__qualname__ += hashlib.blake2b(repr(constants).encode(), digest_size=4).hexdigest()
        options: dict[str, Any] = {
            "error_model": "numpy",
            "boundscheck": is_checked,
            "no_cfunc_wrapper": True,
        }
        try:
            return cast(Function, numba.njit(f"({arguments},)", cache=True, **options)(function))
        except RuntimeError:  # nowhere to keep it, as in a read-only container
            return cast(Function, numba.njit(f"({arguments},)", **options)(function))

    return compile_
