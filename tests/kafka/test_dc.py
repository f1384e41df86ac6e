import json

import pytest

from faultwave.examples import EXAMPLES
from streams.drivers.runner import locate_all
from streams.files.grid.grid_file import load_grid
from streams.kafka.log import Output
from streams.simulator import Fault, simulate_records
from streams.wire.events import encode_event
from tests.kafka.conftest import PATIENCE_S
from tests.simulator.dc_grids import AT_NS, RING


def test_a_dc_fault_is_the_same_through_kafka(site):
    site.grid_path, site.grid = EXAMPLES["dc-ring"], RING
    chunks = simulate_records(RING, [Fault("Depot-Solar", 4.1, AT_NS, "NG", 40)])
    (expected,) = (json.loads(encode_event(event)) for event in locate_all(RING, chunks))
    assert (expected["line"], expected["distance_km"]) == ("Depot-Solar", pytest.approx(4.1, abs=0.1))
    site.worker()
    site.publish(chunks)
    (event,) = site.settled_events()
    for name in ("kind", "time", "line", "distance_km", "uncertainty_km", "phases", "method", "estimates"):
        assert event[name] == expected[name]
    assert site.records("injection-requests") == []


def test_simulate_answers_a_request(site, tmp_path):
    text = EXAMPLES["dc-ring"].read_text(encoding="utf-8").replace("# injection", "injection")
    site.grid_path = tmp_path / "grid.toml"
    site.grid_path.write_text(text.replace("uncertainty_pct = 1", "uncertainty_pct = 0.1"), encoding="utf-8")
    site.grid = load_grid(site.grid_path)
    # The simulated fault clears after 3 s, so the round trip gets a process a stage and only two sensors.
    site.worker("detect")
    site.worker("locate")
    others = [f"--silent={sensor.id}" for sensor in site.grid.sensors.values() if sensor.line != "Grid-Depot"]
    site.send(Output("injection-requests", "Grid-Depot", b"[]"))
    # The stream goes on until the answer is in, however slow the machine.
    feed = site.start("simulate", "--fault", "Grid-Depot:2:PG:250", "--duration", "600", *others)
    site.until(lambda: any("after_injection" in event["flags"] for event in site.messages("locations")))
    feed.terminate()
    assert feed.wait(PATIENCE_S) == 0
    assert "ignored: it is no request" in feed.output()
    assert "Converter Grid answers" in feed.output()
    (event,) = site.settled_events()
    assert "after_injection" in event["flags"]
