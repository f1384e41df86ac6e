"""Kernels have a plain form and a compiled twin that gives the same result."""


class BreakEven:
    """Loading a compiled twin takes half a second, so a process does that only once it has work enough."""

    def __init__(self, work: float) -> None:
        self._left = work

    def is_reached_with(self, work: float) -> bool:
        self._left -= work
        return self._left < 0
