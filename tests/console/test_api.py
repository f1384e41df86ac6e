"""The console's routes, its guards, and what the command line writes."""

import csv
import io
import json
import re
import sqlite3

import pytest

from tests.console.conftest import HOSTILE, faultwave

TOKEN = "a-token-that-is-long-enough"


def test_locate_writes_towers_in_miles_and_names_stay_text(located):
    first, second = csv.DictReader(io.StringIO((located / "events.csv").read_text("utf-8-sig")))
    assert first["tower"] == "'" + HOSTILE
    assert float(first["distance_mi"]) == pytest.approx(20.1 / 1.609344, abs=0.03)
    assert float(first["distance_from_far_end_mi"]) == pytest.approx(40.33 / 1.609344, abs=0.03)
    # 20.1 km is 54 m past the tower at -30.51122, -19.79127. A thousandth of a degree is about 100 m.
    assert (float(first["latitude"]), float(first["longitude"])) == pytest.approx(
        (-30.5110, -19.7907), abs=0.0005
    )
    assert second["medium"] == "cable"
    assert HOSTILE in (located / "table.txt").read_text()

    place, interval, *_ = json.loads((located / "events.geojson").read_text())["features"]
    assert place["geometry"]["coordinates"] == [float(first["longitude"]), float(first["latitude"])]
    (west, _), *_, (east, _) = interval["geometry"]["coordinates"]
    assert west < float(first["longitude"]) < east


def test_history_is_filtered_paged_and_exported(served, stored):
    console = served("serve", *stored)
    later, earlier = console.get("api/events")
    for query, wanted in {
        "line=Alder-Birch": [earlier],
        "kind=disturbance": [],
        f"from={later['time']}": [later],
        f"to={later['time']}": [earlier],
        "limit=1": [later],
        f"before={later['id']}": [earlier],
    }.items():
        assert console.get(f"api/events?{query}") == wanted
    assert len(console.ask("api/events.csv?line=Alder-Birch")[1].splitlines()) == 2
    assert len(console.get("api/events.geojson")["features"]) == 4
    counts = console.get("api/counts?line=Alder-Birch")
    assert counts["fault"][int(earlier["distance_km"] / counts["bin_km"])] == sum(counts["fault"]) == 1
    for route in (
        "events?limit=0",
        "events?from=soon",
        "events?kind=x",
        "events.csv?units=li",
        "events?to=9999-01-01",
    ):
        assert console.ask(f"api/{route}")[0] == 400, route
    assert console.ask("api/events/none")[0] == console.ask("api/counts")[0] == 404


def test_what_people_enter_survives_a_restart_and_feeds_calibrate(served, stored, tmp_path):
    console = served("serve", *stored)
    cable, overhead = console.get("api/alarms")["open"]
    assert f"at tower {HOSTILE}" in overhead["text"]
    acknowledge, event = f"api/alarms/{overhead['id']}/acknowledge", f"api/events/{overhead['located_by']}"
    assert console.ask(acknowledge, {"revision": overhead["revision"] + 1})[0] == 409
    assert console.ask(acknowledge, {"revision": overhead["revision"], "by": "desk 2"})[0] == 200
    for wrong in ({"tower": "AB-999"}, {"distance_km": 61}, {}, {"line": "none", "distance_km": 1}):
        assert console.ask(f"{event}/findings", {"line": "Alder-Birch"} | wrong)[0] == 422
    before = faultwave("calibrate", *stored)
    assert console.ask(f"{event}/findings", {"line": "Alder-Birch", "distance_km": 20.1})[0] == 200
    assert console.stop() == 0

    console = served("serve", *stored)
    alarms = console.get("api/alarms")
    assert [alarm["id"] for alarm in alarms["open"]] == [cable["id"]]
    assert alarms["closed"][0]["acknowledged"]["by"] == "desk 2"
    assert [found["distance_km"] for found in console.get(event)["findings"]] == [20.1]
    after = faultwave("calibrate", *stored)
    assert "or confirmed place was found" in before.stderr
    assert re.search("Timings used: [1-9]", after.stderr)

    result = faultwave("report", *stored, "--out", tmp_path, "none", overhead["located_by"])
    assert (result.returncode, "has no event none" in result.stderr) == (1, True)
    (report,) = tmp_path.glob("*.html")
    assert report.read_text() == console.ask(f"{event}/report")[1]


def test_a_damaged_store_is_named_with_no_traceback(stored):
    path = stored[-1] / "console.sqlite"
    sqlite3.connect(path, isolation_level=None).execute("DROP TABLE revisions").connection.close()
    result = faultwave("report", *stored, "any")
    assert (result.returncode, result.stderr) == (1, f"Error: {path}: no such table: revisions\n")


def test_other_sites_can_neither_change_nor_read(served, stored):
    console = served("serve", *stored)
    alarm = console.get("api/alarms")["open"][0]
    request = f"api/alarms/{alarm['id']}/acknowledge", {"revision": alarm["revision"]}
    for origin in ("https://other.example", "null", "http://127.0.0.1:1"):
        assert console.ask(*request, Origin=origin)[0] == 403
    assert console.ask(*request, **{"Content-Type": "text/plain"})[0] == 415
    assert console.ask("api/events", Host="other.example")[0] == 403
    assert console.get("api/alarms")["open_count"] == 2


def test_a_token_guards_every_route_and_is_needed_beyond_loopback(served, stored):
    refused = faultwave("serve", *stored, "--host", "0.0.0.0")
    assert (refused.returncode, "FAULTWAVE_CONSOLE_TOKEN" in refused.stderr) == (2, True)
    console = served("serve", *stored, FAULTWAVE_CONSOLE_TOKEN=TOKEN)
    for route in ("api/events", "api/stream", "api/network", "api/events.csv", "static/app.js"):
        assert console.ask(route)[0] == console.ask(route, Authorization="Bearer wrong")[0] == 401
    assert console.ask("api/events", Authorization=f"Bearer {TOKEN}")[0] == 200
