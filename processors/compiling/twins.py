"""Switches the locator's kernels to their compiled twins, all at once. They agree to rounding."""

import math
from collections.abc import Callable
from functools import cache, wraps
from importlib import import_module
from typing import Any, ParamSpec, TypeVar

from processors.compiling import BreakEven

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")

# Design choice. In microseconds of plain work: about twice what loading the twins takes.
_COMPILING = BreakEven(2_000_000)

_modules: set[str] = set()
_loaded = cache(import_module)


def twinned(cost_us: float) -> Callable[[Callable[Parameters, Result]], Callable[Parameters, Result]]:
    """The twin of `lattice.f` is `fast_lattice.f`. `cost_us` is about what a plain call takes."""

    def with_twin(plain: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
        package, _, own = plain.__module__.rpartition(".")
        module, name = f"{package}.fast_{own}", plain.__name__
        _modules.add(module)

        @wraps(plain)
        def either(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
            chosen = _chosen(plain, module, name, cost_us)
            result: Result = chosen(*args, **kwargs)
            return result

        return either

    return with_twin


def load_twins() -> None:
    """Load those of every imported kernel now, and use them from here on."""
    _COMPILING.is_reached_with(math.inf)
    for module in sorted(_modules):
        _loaded(module)


def _chosen(plain: Callable[..., Any], module: str, name: str, cost_us: float) -> Any:
    if not _COMPILING.is_reached_with(cost_us):
        return plain
    return getattr(_loaded(module), name)
