"""The JSON messages of the arrivals topic."""

from math import hypot

from processors.association.records import Timeout
from processors.model.records import (
    AC_CURRENTS,
    LONGEST_PART_NS,
    NO_FRONT,
    ROLES,
    Arrival,
    Front,
    Oscillogram,
    Trace,
)
from processors.model.timebase import NS_PER_S
from streams.wire.documents import DocumentFormat, decode_document
from streams.wire.limits import MAX_MAGNITUDE, MAX_SENSOR_BYTES, BadMessage, check_magnitude, check_time

# Tens of arrivals have to fit in one message of the locator's state.
MAX_BYTES = 256 * 1024

_ARRIVAL = DocumentFormat("arrival", Arrival)
_TIMEOUT = DocumentFormat("timeout", Timeout)


# A DC window is 0.1 s at most, at under 20 kHz.
MAX_WINDOW_SAMPLES = 4096
# The loop method's memory grows with the rate.
_WINDOW_STEP_NS = (10_000, 1_000_000)
_WINDOW_SLACK_NS = 10_000_000
_OSCILLOGRAM_STEP_NS = (10_000, 2_000_000)

# A capture's id is a sensor's id and a time.
_MAX_CAPTURE_CHARS = MAX_SENSOR_BYTES + 32


def encode_arrival(arrival: Arrival) -> bytes:
    return _ARRIVAL.encode(arrival)


def encode_timeout(timeout: Timeout) -> bytes:
    return _TIMEOUT.encode(timeout)


def decode_arrival_or_timeout(message: bytes) -> Arrival | Timeout:
    """Raises `BadMessage`, and nothing else, whatever the bytes."""
    if len(message) > MAX_BYTES:
        raise BadMessage(f"an arrival has at most {MAX_BYTES} bytes, not {len(message)}")
    record: Arrival | Timeout = decode_document(message, _ARRIVAL, _TIMEOUT)
    if isinstance(record, Arrival):
        _check_arrival(record)
    return record


def _check_arrival(arrival: Arrival) -> None:
    if not arrival.fronts:
        raise BadMessage("the arrival has no fronts")
    times_ns = [front.time_ns for front in arrival.fronts]
    if times_ns != sorted(times_ns):
        raise BadMessage("the fronts are not in time order")
    check_time(times_ns[0], "a front's time")
    check_time(times_ns[-1], "a front's time")
    if not set(arrival.roles) <= set(ROLES):
        raise BadMessage(f"unknown role among {arrival.roles!r:.80}")
    if len(arrival.capture or "") > _MAX_CAPTURE_CHARS:
        raise BadMessage(f"a capture's id has at most {_MAX_CAPTURE_CHARS} characters")
    _check_fronts(arrival.fronts, len(arrival.roles))
    if not 0 <= arrival.clock_error_ns < 2**64:
        raise BadMessage("clock_error_ns is negative or beyond 64 bits")
    _check_size(arrival.noise, "noise")
    if arrival.end_ns is not None:
        check_time(arrival.end_ns, "end_ns")
    if arrival.trace is not None:
        _check_trace(arrival.trace)
    if arrival.oscillogram is not None:
        _check_oscillogram(arrival, arrival.oscillogram)
    if arrival.window is not None:
        _check_trace(arrival.window)
        counts = [len(values) for values in arrival.window.values.values()]
        if not counts or not 2 <= counts[0] <= MAX_WINDOW_SAMPLES:
            raise BadMessage(f"a window has from 2 to {MAX_WINDOW_SAMPLES} samples")
        if not _WINDOW_STEP_NS[0] <= arrival.window.step_ns <= _WINDOW_STEP_NS[1]:
            raise BadMessage("a window's rate is outside 1 kHz to 100 kHz")
        into_ns = arrival.time_ns - arrival.window.start_ns
        if not -_WINDOW_SLACK_NS <= into_ns <= counts[0] * arrival.window.step_ns + _WINDOW_SLACK_NS:
            raise BadMessage("the first front lies outside the window")


def _check_oscillogram(arrival: Arrival, oscillogram: Oscillogram) -> None:
    check_time(oscillogram.trigger_ns, "the oscillogram's trigger")
    _check_trace(Trace(arrival.time_ns, oscillogram.step_ns, oscillogram.values))
    count = len(next(iter(oscillogram.values.values()), ()))
    if not _OSCILLOGRAM_STEP_NS[0] <= oscillogram.step_ns <= _OSCILLOGRAM_STEP_NS[1]:
        raise BadMessage("an oscillogram's rate is outside 500 Hz to 100 kHz")
    if not 0 < count * oscillogram.step_ns <= LONGEST_PART_NS:
        raise BadMessage(
            f"an oscillogram has at least one step, and lasts {LONGEST_PART_NS / NS_PER_S} s at most"
        )
    if kink := oscillogram.kink:
        if not 0 <= kink.time_ns - arrival.time_ns <= LONGEST_PART_NS or not 0 <= kink.error_ns <= NS_PER_S:
            raise BadMessage(
                "a kink lies outside its oscillogram, or its error_ns is negative or over a second"
            )
        if len(kink.slopes_a_per_us) != len(AC_CURRENTS):
            raise BadMessage("a kink has one slope for each of three phases")
        check_magnitude(max(map(abs, kink.slopes_a_per_us)), "a kink's slope")
    if NO_FRONT not in arrival.flags or arrival.window is not None:
        raise BadMessage(f"an arrival with an oscillogram has the flag {NO_FRONT}, and no window")


def _check_fronts(fronts: tuple[Front, ...], role_count: int) -> None:
    """A storm brings some ten thousand for each fault, so one sum stands for all of a front's sizes."""
    step_counts = 0, role_count
    for front in fronts:
        if front.polarity not in (-1, 0, 1):
            raise BadMessage("a polarity is not -1, 0 or 1")
        if len(front.steps) not in step_counts:
            raise BadMessage(f"a front has {len(front.steps)} steps for {role_count} roles")
        # It moves the front's time.
        if not -NS_PER_S <= front.lead_ns <= NS_PER_S:
            raise BadMessage("lead_ns is over a second")
        amplitude, error_ns, rise_ns = front.amplitude or 0.0, front.error_ns or 0.0, front.rise_ns or 0.0
        size = hypot(amplitude, error_ns, rise_ns, front.slow_share, front.mixed_share, front.kept_share)
        if size + hypot(*front.steps) > MAX_MAGNITUDE or error_ns < 0.0 or rise_ns < 0.0:
            check_magnitude(max(map(abs, (amplitude, *front.steps))), "a front's amplitude")
            _check_size(error_ns, "error_ns")
            _check_size(rise_ns, "rise_ns")
            shares = front.slow_share, front.mixed_share, front.kept_share
            check_magnitude(max(map(abs, shares)), "a front's share")


def _check_trace(trace: Trace) -> None:
    check_time(trace.start_ns, "the trace's start")
    check_magnitude(trace.step_ns, "the trace's step")
    if trace.step_ns <= 0 or len({len(values) for values in trace.values.values()}) > 1:
        raise BadMessage("a trace needs a positive step and the same count of values for each role")
    if not {*trace.values, *trace.before, *trace.before_quadrature} <= set(ROLES):
        raise BadMessage("a trace has an unknown role")
    if not all(0 <= step < 2**32 for step in trace.clipped):
        raise BadMessage("a clipped step is negative or beyond 32 bits")
    for values in (*trace.values.values(), trace.before.values(), trace.before_quadrature.values()):
        if hypot(*values) > MAX_MAGNITUDE:
            check_magnitude(max(map(abs, values)), "a value of the trace")


def _check_size(value: float | None, name: str) -> None:
    if value is not None:
        check_magnitude(value, name)
        if value < 0:
            raise BadMessage(f"{name} is negative")
