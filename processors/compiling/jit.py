"""Compiles kernels. Importing numba is slow, so only a module that is loaded late may import this."""

from typing import cast

import numba

from processors.compiling import Function


def compiled(function: Function) -> Function:
    """Division by zero gives what it does in NumPy. It keeps the GIL: winning that back outlasts a kernel."""
    try:
        return cast(Function, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # nowhere to keep it, as in a read-only container
        return cast(Function, numba.njit(error_model="numpy")(function))
