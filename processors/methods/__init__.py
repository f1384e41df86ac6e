"""The location methods. Each takes a `Surge`, and gives an `Estimate` or its reason to decline."""

from collections.abc import Callable

from processors.events import Declined, Estimate
from processors.methods.d_type import d_type
from processors.methods.dc_loop import dc_loop
from processors.methods.double_ended import double_ended
from processors.methods.hybrid import hybrid
from processors.methods.network import network
from processors.methods.single_ended import single_ended
from processors.methods.single_point import single_point
from processors.methods.velocity_free import velocity_free
from processors.surge import Surge

Method = Callable[[Surge], Estimate | Declined]

# Where two are about as sure, the event is credited to the earlier.
METHODS: tuple[Method, ...] = (
    double_ended,
    hybrid,
    single_point,
    d_type,
    network,
    single_ended,
    velocity_free,
    dc_loop,
)
