"""The location methods. Each takes a `Surge`, and gives an `Estimate` or its reason to decline."""

from collections.abc import Callable

from processors.events import Declined, Estimate
from processors.methods.double_ended import double_ended
from processors.surge import Surge

Method = Callable[[Surge], Estimate | Declined]

METHODS: tuple[Method, ...] = (double_ended,)
