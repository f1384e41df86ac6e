"""Plant that our own simulator does not model."""

from pathlib import Path

import pytest

import faultwave

RECORDS = Path(__file__).parent / "records"


@pytest.mark.parametrize(
    ("name", "truths", "within_km"),
    [
        ("series-capacitor", [("MN", 12.403, "BG")], 0.5),
        ("lightning", [("MN", 42.714, "AG")], 0.5),
        ("transformer-end", [("MN", 25.663, "CG")], 0.12),
        ("both-circuits", [("C1", 82.972, "AG"), ("C2", 82.972, "AG")], 0.15),
    ],
)
def test_each_fault_is_one_event_inside_its_interval(name, truths, within_km):
    events = faultwave.locate(faultwave.load_grid(RECORDS / name / "grid.toml"), RECORDS / name)
    assert len(events) == len(truths)
    for event, (line, km, phases) in zip(sorted(events, key=lambda event: event.line), truths, strict=True):
        assert (event.kind, event.line, event.phases) == ("fault", line, phases)
        assert abs(event.distance_km - km) < min(within_km, event.uncertainty_km)
        assert ("lightning" in event.flags) == (name == "lightning")
