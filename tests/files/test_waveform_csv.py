import json
from fractions import Fraction

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from faultwave.cli import main
from processors.model.timebase import format_time
from streams.files.grid.grid_file import parse_grid
from streams.files.waveform import rows as row_reader
from tests.files.records import START_NS, read, timeline

GRID_TEXT = """
name = "two"
frequency_hz = 50
bus = [{ id = "North" }, { id = "South" }]
line = [{ id = "L", from = "North", to = "South", sections = [{ medium = "overhead", length_km = 80 }] }]
sensor = [
  { id = "N", line = "L", at_km = 0, channels = { ia = "N IA", ib = "N IB", ic = "N IC" } },
  { id = "S", line = "L", at_km = 80, channels = { ia = "S IA", ib = "S IB", ic = "S IC" } },
]
"""
GRID = parse_grid(GRID_TEXT)
ONE = parse_grid(GRID_TEXT.replace('ia = "N IA", ib = "N IB", ic = "N IC"', 'ia = "CH1"'))
ZERO = "2026-01-01T00:00:00Z"
ZERO_NS = 1_767_225_600 * 10**9
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=80)


def run(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def table(head, times, values, time=lambda ns: f"{ns / 1e9:.9e}", mark=",", point=".", scale=1, end=""):
    rows = (
        [time(ns), *(f"{value / scale:.9g}" for value in row)] for ns, row in zip(times, values, strict=True)
    )
    return head + "".join(mark.join(row).replace(".", point) + end + "\n" for row in rows)


def since(ns):
    return f"{(ZERO_NS + ns) // 10**9}.{(ZERO_NS + ns) % 10**9:09}"


def heading(names, form="{} (A)", mark=","):
    return mark.join(map(form.format, names))


FORMS = {
    "emtp": lambda n, t, v: table(f"time\t{heading(n, '{} [kA]', chr(9))}\n", t, v, mark="\t", scale=1e3),
    "pscad": lambda n, t, v: table(f"Domain, {heading(n)}\n", t, v, mark=", "),
    "european": lambda n, t, v: table(
        f"Messung 1;;\n\nZeit [µs];{heading(n, mark=';')}\n", t, v, lambda ns: f"{ns / 1e3:.3f}", ";", ","
    ),
    "keysight": lambda n, t, v: table(f"x-axis,{','.join(n)}\nsecond{',Ampere' * len(n)}\n", t, v),
    "tektronix": lambda n, t, v: table(
        f"Model,MSO\nHorizontal Units,s\nVertical Units{',A' * len(n)}\n,,\nTIME,{','.join(n)}\n", t, v
    ),
    "lecroy": lambda n, t, v: table(
        "LECROY,1,Waveform\nSegments,1,SegmentSize,9\nSegment,TrigTime,TimeSinceSegment1\n"
        f"#1,01-Jan-2026 10:00:00,0\nTime,{heading(n)}\n",
        t,
        v,
    ),
    "rigol": lambda n, t, v: table(
        f"X,{','.join(n)},Start,Increment,\nSequence{',Ampere' * len(n)},{t[0] / 1e9:.9e},1e-06\n",
        range(len(t)),
        v,
        str,
        end=",",
    ),
    "dated": lambda n, t, v: table(f"timestamp,{heading(n)}\n", t, v, lambda ns: format_time(ZERO_NS + ns)),
    "unix": lambda n, t, v: table(f"time,{heading(n)}\n", t, v, since),
    "time zero": lambda n, t, v: table(f"# Time zero: {ZERO}\nt_ns,{heading(n)}\n", t, v, str),
}
CLOCKED = ("dated", "unix", "time zero")


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    """The grid file, each sensor's columns, and the distance from COMTRADE."""
    folder = tmp_path_factory.mktemp("case")
    (grid := folder / "grid.toml").write_text(GRID_TEXT)
    run("simulate", "--grid", grid, "--fault", "L:23.456", "--out", folder / "out")
    records = sorted((folder / "out").rglob("*.cfg"))
    columns = {}
    for sensor in GRID.sensors.values():
        (chunk,), _ = read(*records, grid=GRID, sensor=sensor.id)
        times = [chunk.time_ns(k) - ZERO_NS for k in range(chunk.count)]
        values = chunk.samples.T * [channel.scale for channel in chunk.channels]
        columns[sensor.id] = (list(sensor.channels.values()), times, values)
    return grid, columns, distance_km(run("locate", "--json", "--grid", grid, *records))


def distance_km(result):
    assert result.exit_code == 0, result.stderr
    (event,) = map(json.loads, result.stdout.splitlines())
    return event["distance_km"]


@pytest.mark.parametrize("form", FORMS)
def test_each_form_locates_to_the_same_metre(tmp_path, case, form):
    grid, columns, expected_km = case
    for sensor, found in columns.items():
        (tmp_path / f"export {sensor}.CSV").write_text(FORMS[form](*found), "cp1252", newline="\r\n")
    options = () if form in CLOCKED else ("--time-zero", ZERO)
    result = run("locate", "--json", "--grid", grid, *options, tmp_path)
    assert distance_km(result) == pytest.approx(expected_km, abs=0.001)
    assert expected_km == pytest.approx(23.456, abs=1)
    assert "warning" not in result.stderr
    if options:
        result = run("locate", "--json", "--grid", grid, tmp_path)
        assert (result.exit_code, result.stdout, result.stderr.count("--time-zero")) == (1, "", 2)


def test_pscad_output_locates_to_the_same_metre(tmp_path, case):
    grid, columns, expected_km = case
    for sensor, (names, times, values) in columns.items():
        names, values = [*"12345678", *names], np.hstack([np.zeros((len(times), 8)), values])
        index = (
            f'PGB({k}) Output Desc="{name}" Group="Main" Units="kA"\n' for k, name in enumerate(names, 1)
        )
        (tmp_path / f"{sensor}.inf").write_text("".join(index))
        for part, some in enumerate((values[:, :10], values[:, 10:]), 1):
            (tmp_path / f"{sensor}_0{part}.out").write_text(
                table("Run\n", times, some, mark="   ", scale=1e3)
            )
    result = run("locate", "--json", "--grid", grid, "--time-zero", ZERO, tmp_path)
    assert distance_km(result) == pytest.approx(expected_km, abs=0.001)


def test_files_with_both_ends_need_no_option_and_never_meet(tmp_path):
    names = [f"{end} I{phase}" for end in "NS" for phase in "ABC"]
    for value in (1, 2):
        (tmp_path / f"{value}.csv").write_text(FORMS["pscad"](names, [0, 1000], [[value] * 6] * 2))
    chunks, problems = read(tmp_path, grid=GRID, sensor=None)
    first, second, third, fourth = (chunk.start_ns for chunk in chunks)
    assert first == second != third == fourth
    assert [(problem.is_warning, "made-up" in problem.cause) for problem in problems] == [(True, True)] * 2
    _, (problem,) = read(tmp_path, grid=GRID, time_zero_ns=ZERO_NS)
    assert "one run at a time" in problem.cause


def read_text(folder, text, grid=ONE):
    (folder / "w.csv").write_text(text)
    return read(folder / "w.csv", grid=grid, time_zero_ns=START_NS)


def test_columns_come_in_any_order(tmp_path):
    (chunk,), problems = read_text(tmp_path, "Note,CH1 (A),t (us)\nstart,5,1\n,6,2\n")
    assert (chunk.start_ns, chunk.samples.tolist(), problems) == (START_NS + 1000, [[5, 6]], [])


def test_notes_beside_the_samples(tmp_path):
    text = "Record Length,3,,-1e-6,5,\nSource,CH1,,0,6,\nVertical Units,kA,,1e-6,7,\n,,,2e-6,8,\n"
    (chunk,), problems = read_text(tmp_path, text)
    assert (chunk.start_ns, chunk.samples.tolist(), problems) == (START_NS - 1000, [[5, 6, 7, 8]], [])
    assert chunk.channels[0].scale == 1000
    shown = json.loads(run("inspect", "--json", tmp_path / "w.csv").stdout)
    assert (shown["start"], shown["rates_hz"], shown["channels"][0]["max"]) == (None, [1e6], 8)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t (us),CH1 (A)\n" + "".join(f"{k},1\n" for k in range(99) if k != 40), "line 42: the time step"),
        ("t (us),CH1 (A)\n0,1\n1,1\nx,1\n3,1\n", "line 4: 'x' is not a time"),
        ("t (us),CH1 (A)\nn/a,1\n1,1\n2,1\n", "line 2: 'n/a' is not a time"),
        ("t,CH1 (A)\n0,1\n1,1\n", "no unit"),
        ("t (min),CH1 (A)\n0,1\n1,1\n", "unit 'min'"),
        ("t (ms),CH1 (A)\n0,1\n4,1\n", "too slow"),
        ("t (us),CH1 (A)\n0,5,1,5\n", "decimal comma"),
        ("t (us),CH1 (A)\n1,1\n0,1\n", "do not rise"),
        ("t (us),CH2 (A)\n0,1\n1,1\n", "no sensor"),
        ("Start time,2026-01-01 00:00:00.000000\nt (us),CH1 (A)\n-1,1\n0,1\n", "could be that of"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, words):
    chunks, (problem,) = read_text(tmp_path, text)
    assert (chunks, problem.is_warning) == ([], False)
    assert words in str(problem)


@pytest.mark.parametrize(("cell", "is_warning"), [("", True), ("#REF!", False), ("1,2", False)])
def test_a_bad_value_is_a_gap_and_a_cut_row_is_left_out(tmp_path, cell, is_warning):
    chunks, problems = read_text(tmp_path, f"t (us),CH1 (A)\n10,1\n11,{cell}\n12,3\n1")
    assert [(chunk.start_ns - START_NS, chunk.ends_run) for chunk in chunks] == [
        (10_000, True),
        (12_000, True),
    ]
    assert [(one.place, one.is_warning) for one in problems] == [("line 5", False), ("line 3", is_warning)]


@pytest.mark.parametrize(("step_ns", "digits"), [(1000, ".5f"), (800, ".6f"), (1000 / 3, ".4e")])
def test_rounded_times_are_fitted_and_bounded(tmp_path, step_ns, digits):
    times = 20_000_130 + step_ns * np.arange(3000)
    text = table("t,CH1 (A)\n", times, [[1]] * 3000, lambda ns: format(ns / 1e9, digits))
    (chunk,), (problem,) = read_text(tmp_path, text)
    assert float(chunk.rate_hz) == pytest.approx(1e9 / step_ns, rel=1e-9)
    assert abs(chunk.start_ns - START_NS - times[0]) <= chunk.clock_error_ns <= 5100
    assert problem.is_warning
    assert "rounded" in problem.cause


def test_times_with_no_zone_take_the_sensors_offset(tmp_path):
    grid = parse_grid(GRID_TEXT.replace('{ id = "N",', '{ id = "N", utc_offset = "+08:00",'))
    text = FORMS["dated"](["N IA", "N IB", "N IC"], [0, 1000], [[1, 2, 3]] * 2)
    for written, hours in ((text, 0), (text.replace("Z", ""), 8)):
        (chunk,), problems = read_text(tmp_path, written, grid)
        assert (chunk.start_ns, problems) == (ZERO_NS - hours * 3600 * 10**9, [])


@seeded
@given(
    form=st.sampled_from(sorted(set(FORMS) - {"rigol"})),
    first_ns=st.integers(-(10**9), 10**9),
    step_ns=st.integers(10, 10_000),
    values=st.lists(st.integers(-9999, 9999), min_size=2, max_size=60),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    block_cells=st.integers(1, 300),
)
def test_any_table_is_read_exactly(tmp_path_factory, form, first_ns, step_ns, values, encoding, block_cells):
    path = tmp_path_factory.mktemp("w") / "w.csv"
    times = [first_ns + step_ns * k for k in range(len(values))]
    path.write_text(FORMS[form](["CH1"], times, [[value] for value in values]), encoding)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(row_reader, "BLOCK_CELLS", block_cells)
        chunks, problems = read(path, grid=ONE, time_zero_ns=ZERO_NS)
    assert problems == []
    assert {chunk.rate_hz for chunk in chunks} == {Fraction(10**9, step_ns)}
    assert [chunk.time_ns(k) - ZERO_NS for chunk in chunks for k in range(chunk.count)] == times
    assert [chunk.ends_run for chunk in chunks] == [False] * (len(chunks) - 1) + [True]
    found = np.concatenate([chunk.samples[0] * chunk.channels[0].scale for chunk in chunks])
    np.testing.assert_allclose(found, values, rtol=1e-6)


@settings(seeded, max_examples=300)
@given(form=st.sampled_from(sorted(FORMS)), data=st.data())
def test_damage_is_read_or_reported(tmp_path_factory, form, data):
    text = FORMS[form](["CH1"], range(0, 6000, 1000), [[1.5]] * 6)
    for _ in range(data.draw(st.integers(1, 3))):
        at = data.draw(st.integers(0, len(text)))
        patch = data.draw(st.sampled_from([*'",;\n\x00-e9 _', "", "nan", "e999", "9" * 30]))
        text = text[:at] + patch + text[at + data.draw(st.integers(0, 5)) :]
    chunks, problems = read_text(tmp_path_factory.mktemp("w"), text)
    assert chunks or any(not problem.is_warning for problem in problems)
    assert all(np.isfinite(chunk.samples).all() and abs(chunk.end_ns) < 2**63 for chunk in chunks)


@settings(seeded, max_examples=200)
@given(form=st.sampled_from(sorted(FORMS)), data=st.data())
def test_cutting_in_bulk_gives_what_row_by_row_does(tmp_path_factory, form, data):
    text = FORMS[form](["CH1", "CH2"], range(0, 9000, 1000), [[k + 0.5, -k] for k in range(9)])
    at = data.draw(st.integers(len(text) // 2, len(text)))
    patch = data.draw(st.sampled_from([*'",;\t\n\x00\x1a x', "", ",,", "\n\n"]))
    text, folder = (
        text[:at] + patch + text[at + data.draw(st.integers(0, 12)) :],
        tmp_path_factory.mktemp("w"),
    )

    def outcome():
        chunks, problems = read_text(folder, text)
        return timeline(chunks), problems

    with pytest.MonkeyPatch.context() as patched:
        in_bulk = outcome()
        patched.setattr(row_reader, "_regular_block", lambda *_: None)
        assert outcome() == in_bulk
