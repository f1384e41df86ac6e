"""Compiles plain functions as they stand, with loops in place of those that are array operations."""

import hashlib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from numba.extending import overload, register_jitable

from processors.compiling import LOADED_TWINS
from processors.compiling.jit import compiled

Plain = Callable[..., Any]

_OPTIONS: Any = {"error_model": "numpy", "no_cfunc_wrapper": True}
# Lets a sum or a maximum be taken in any order, and so in vector lanes.
_ANY_ORDER = {"reassoc", "contract", "nnan", "nsz"}


def compile_whole(entries: Iterable[Plain], callees: Iterable[Plain], loops: Mapping[Plain, Plain]) -> None:
    """`fastest` then gives `entries` compiled. They may call `callees`, and the keys of `loops`."""
    entries, callees = list(entries), list(callees)
    for function in {*entries, *callees} - loops.keys():
        register_jitable(**_OPTIONS, boundscheck=True)(function)  # their indices come from the signal
    for plain, twin in loops.items():
        overload(plain, _OPTIONS | {"fastmath": _ANY_ORDER, "boundscheck": False}, strict=False)(
            _choosing(twin)
        )
    modules = {inspect.getmodule(function) for function in (*entries, *callees, *loops.values())}
    sources = sorted(inspect.getsource(module) for module in modules if module)
    digest = hashlib.blake2b("".join(sources).encode(), digest_size=8).hexdigest()
    LOADED_TWINS.update({function: _entry(function, digest) for function in entries})


def _choosing(twin: Plain) -> Plain:
    return lambda *_: twin


def _entry(function: Plain, digest: str) -> Plain:
    def entry(*arguments: Any) -> Any:
        return function(*arguments)

    # numba names its cache after the function, and would not notice a change to a callee in another file.
    entry.__qualname__ = f"{function.__name__}_{digest}"
    return compiled(entry)
