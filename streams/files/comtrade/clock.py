"""The time-quality code: 0 locked, 1 to B within 1 ns to 10 s of UTC, F failed."""

_FAILED = 0xF
_WIDEST_BOUND = 0xB
# A clock coasting within 1 µs is as good as a locked one is assumed to be.
_WIDEST_LOCKED = 0x4


def clock_quality(code: int) -> tuple[bool, int]:
    """Whether the clock counts as locked, and the bound on its error in ns (0 for none)."""
    return code <= _WIDEST_LOCKED, 10 ** (code - 1) if 1 <= code <= _WIDEST_BOUND else 0


def quality_code(locked: bool, error_ns: int) -> int:
    """The tightest code that claims no more than is known."""
    if error_ns <= 0:
        return 0 if locked else _FAILED
    codes = range(1 if locked else _WIDEST_LOCKED + 1, _WIDEST_BOUND + 1)
    return next((code for code in codes if clock_quality(code)[1] >= error_ns), _FAILED)
