"""Kernels have a plain form and a compiled twin that gives the same result, but for rounding.

Some are written twice, as array operations and as loops. Others are one function, compiled as it stands.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])

LOADED_TWINS: dict[Callable[..., Any], Callable[..., Any]] = {}


def fastest(plain: Function) -> Function:
    """Its compiled twin, if this process has loaded one."""
    return cast(Function, LOADED_TWINS.get(plain, plain))


class BreakEven:
    """Loading a compiled twin takes half a second, so a process does that only once it has work enough."""

    is_counting = True

    def __init__(self, work: float) -> None:
        self._left = work

    def is_reached_with(self, work: float) -> bool:
        if BreakEven.is_counting:
            self._left -= work
        return self._left < 0


@contextmanager
def without_compiling() -> Iterator[None]:
    """For light work that a newcomer waits on: the first load after installing takes half a minute."""
    BreakEven.is_counting = False
    try:
        yield
    finally:
        BreakEven.is_counting = True
