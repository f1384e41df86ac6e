"""Impedances and ordinary relays in the grid file, in drafts and in `check`."""

import cmath
import math
import tomllib

import pytest
from click.testing import CliRunner

from faultwave.cli import main
from faultwave.examples import RELAY_END
from processors.coverage import coverage
from streams.files.grid.grid_file import parse_grid
from streams.problems import InputError

POSITIVE = "r1_ohm_per_km = 0.03, x1_ohm_per_km = 0.3"
BOTH = POSITIVE + ", r0_ohm_per_km = 0.2, x0_ohm_per_km = 1.0"
SETTINGS = "z1_ohm = 30\nz1_angle_deg = 84\nz0_ohm = 100\nz0_angle_deg = 75"
CURRENTS = 'ia = "IA", ib = "IB", ic = "IC"'
WAVES = f'channels = {{ {CURRENTS}, va = "VA", vb = "VB", vc = "VC" }}'
RELAY = f"{WAVES}\nsample_rate_hz = 4000"


def text(line="", first="", second=None, medium="overhead", sensors=()):
    sections = [("overhead", 60, first), (medium, 40, first if second is None else second)]
    rows = ", ".join(
        f'{{ medium = "{kind}", length_km = {km}{keys and ", " + keys} }}' for kind, km, keys in sections
    )
    ends = "".join(
        f'[[sensor]]\nid = "{name}"\nline = "L"\nat_km = {km}\n{keys}\n'
        for name, km, keys in zip("AB", (0, 100), sensors, strict=False)
    )
    return (
        'name = "g"\nfrequency_hz = 50\n[[bus]]\nid = "A"\n[[bus]]\nid = "B"\n'
        f'[[line]]\nid = "L"\nfrom = "A"\nto = "B"\n{line}\nsections = [{rows}]\n{ends}'
    )


def sections(**keys):
    return parse_grid(text(**keys)).lines["L"].sections


def test_impedances_are_read_per_km_per_mile_and_as_settings():
    assert [(part.z1_ohm_per_km, part.z0_ohm_per_km) for part in sections(first=BOTH)] == [
        (0.03 + 0.3j, 0.2 + 1j)
    ] * 2
    per_mile = sections(first="r1_ohm_per_mi = 0.1609344, x1_ohm_per_mi = 0.804672")[0]
    assert (per_mile.z1_ohm_per_km, per_mile.z0_ohm_per_km) == (pytest.approx(0.1 + 0.5j), None)
    for part in sections(line=SETTINGS):
        assert part.z1_ohm_per_km == pytest.approx(cmath.rect(0.3, math.radians(84)))
        assert part.z0_ohm_per_km == pytest.approx(cmath.rect(1.0, math.radians(75)))


def test_new_keys_change_the_version_only_when_given():
    assert parse_grid(text(sensors=[WAVES])).version == "efa51c6f84eb"  # as first released
    variants = [{}, {"first": POSITIVE}, {"first": BOTH}, {"line": SETTINGS}]
    variants += [{"sensors": [f"{keys}\nclock_error_us = 5"]} for keys in (WAVES, RELAY)]
    assert len({parse_grid(text(**keys)).version for keys in variants}) == len(variants)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"first": "x1_ohm_per_km = 0.3"}, "section 1: x1_ohm_per_km needs r1_ohm_per_km"),
        ({"line": "z1_ohm = 30"}, "z1_ohm needs z1_angle_deg"),
        ({"line": "z0_ohm = 100\nz0_angle_deg = 75"}, "give z1_ohm and z1_angle_deg too"),
        ({"line": SETTINGS, "first": BOTH}, "not both"),
        ({"line": SETTINGS, "medium": "cable"}, "cannot be spread"),
        ({"first": BOTH, "second": POSITIVE}, "section 2: r0_ohm_per_km and x0_ohm_per_km are missing"),
        ({"first": BOTH, "line": 'system = "dc"'}, "is for AC lines"),
        ({"line": "z1_ohm = 3.6\nz1_angle_deg = 84"}, "secondary ohms"),
        ({"line": "z1_ohm = 0.3\nz1_angle_deg = 84"}, "for the whole line"),
        ({"line": "z1_ohm = 30\nz1_angle_deg = 1.47"}, "from 5 to 90 degrees"),
        ({"line": "z0_ohm = 30\nz0_angle_deg = 84\nz1_ohm = 70\nz1_angle_deg = 75"}, "swapped"),
        ({"first": "r1_ohm_per_km = 3, x1_ohm_per_km = 30"}, "the whole line's go in z1_ohm"),
        ({"first": "r1_ohm_per_km = 30, x1_ohm_per_km = 0.3"}, "a resistance of 30"),
        ({"sensors": ["sample_rate_hz = 4"]}, "samples a second"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        parse_grid(text(**keys))


def test_a_relays_clock_is_good_to_milliseconds_unless_stated():
    grid = parse_grid(text(sensors=[RELAY, RELAY + "\nclock_error_us = 1"]))
    assert [sensor.clock_error_us for sensor in grid.sensors.values()] == [2000, 1]
    assert parse_grid(text(sensors=["sample_rate_hz = 1e6"])).sensors["A"].clock_error_us == 1


def test_a_draft_takes_both_forms_from_a_list(tmp_path):
    (tmp_path / "lines.csv").write_text(
        "Line,From,To,Length (km),Z1MAG,Z1 angle (deg),R1 (Ω/km),X1 (ohm/mile)\n"
        "L1,A,B,100,30,84°,,\nL2,B,C,50,,,0.03,0.5\n",
        encoding="utf-8",
    )
    result = CliRunner().invoke(main, ["draft", "--lines", str(tmp_path / "lines.csv")])
    first, second = tomllib.loads(result.stdout)["line"]
    assert (first["z1_ohm"], first["z1_angle_deg"]) == (30, 84)
    assert (second["sections"][0]["r1_ohm_per_km"], second["sections"][0]["x1_ohm_per_mi"]) == (0.03, 0.5)


def test_a_draft_declares_the_relay_among_its_records(tmp_path):
    words = ["--grid", str(RELAY_END), "--fault", "Weir-Mill:30", "--out", str(tmp_path)]
    assert CliRunner().invoke(main, ["simulate", *words]).exit_code == 0
    drafted = tomllib.loads(CliRunner().invoke(main, ["draft", str(tmp_path / "001")]).stdout)
    rates_hz = {sensor["recorder"]: sensor.get("sample_rate_hz") for sensor in drafted["sensor"]}
    assert rates_hz == {"Mill": 4000, "Weir": None}


def covered(**keys):
    grid = parse_grid(text(**keys))
    return coverage(grid, grid.lines["L"])


def test_relays_are_promised_impedance_and_no_waves():
    assert "double_ended" in covered(first=BOTH, sensors=[WAVES, WAVES]).methods
    mixed = covered(first=BOTH, sensors=[WAVES, RELAY])
    assert "double_ended" not in mixed.methods
    assert {"single_ended", "impedance_two_ended"} <= set(mixed.methods)
    assert [(gap.recorder, gap.lost_km, gap.impedance_only_km) for gap in mixed.outages] == [("A", 0, 100)]
    relays = covered(first=BOTH, sensors=[RELAY, RELAY])
    assert (relays.methods, relays.uncertainty_km) == (("impedance_two_ended", "impedance_one_ended"), None)
    assert [spot.kind for spot in relays.blind_spots] == ["impedance_only"]
    assert [gap.lost_km for gap in covered(first=BOTH, sensors=[RELAY]).outages] == [100]
    assert covered(sensors=[RELAY, RELAY]).methods == ()


@pytest.mark.parametrize(
    ("keys", "row"),
    [
        ({"first": BOTH, "sensors": [RELAY, RELAY]}, "L two-ended nothing"),
        ({"sensors": [RELAY, RELAY]}, "L no the line's impedances"),
        ({"first": POSITIVE, "sensors": [RELAY, RELAY]}, "L two-ended the zero sequence"),
        ({"first": BOTH, "sensors": [RELAY]}, "L one-ended a sensor at B"),
        ({"first": BOTH, "sensors": [RELAY, f"channels = {{ {CURRENTS} }}"]}, "L one-ended voltages of B"),
    ],
)
def test_check_says_what_impedance_lacks(keys, row, tmp_path):
    (tmp_path / "grid.toml").write_text(text(**keys))
    assert row in " ".join(CliRunner().invoke(main, ["check", str(tmp_path / "grid.toml")]).stdout.split())
