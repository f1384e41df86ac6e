import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from processors.model.records import Arrival, Front
from processors.model.timebase import format_time
from streams.files.times import parse_time
from tests.files.records import SAMPLES, START_NS, read

TEXT = (SAMPLES / "arrivals.csv").read_text()
ARRIVALS = [
    Arrival("NV", (Front(START_NS - 3, -1, 12500.5),), "voltage"),
    Arrival("N", (Front(START_NS, 1, 812.5), Front(START_NS + 245_459)), "current"),
    Arrival("S", (Front(START_NS + 112_125, -1, 640.25),), "unknown"),
]
seeded = settings(derandomize=True, deadline=None, database=None, max_examples=50)


def read_text(folder, text, encoding="utf-8"):
    (folder / "a.csv").write_bytes(text.encode(encoding))
    return read(folder / "a.csv", sensor=None)


@seeded
@given(st.integers(0, 9 * 10**18))
def test_times_round_trip(time_ns):
    assert parse_time(format_time(time_ns)) == time_ns


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-14T13:45:41.119500222+05:30",
        "2026-03-14T03:15:41,119500222-0500",
        "20260314T081541.119500222Z",
        " 2026/3/14 8:15:41.1195002216 UTC ",
        "14.03.2026 08:15:41,119500222",
        "3/14/2026 8:15:41.119500222 AM",
    ],
)
def test_spellings_of_one_time(text):
    assert parse_time(text) == START_NS


@pytest.mark.parametrize(
    "text",
    [
        "",
        "15:41.1",
        "46095.34",
        "2026-03-14 08:15",
        "03/04/2026 08:15:41",
        "2026-02-30T00:00:00Z",
        "14.03.26 08:15:41",
    ],
)
def test_unclear_times_are_refused(text):
    with pytest.raises(ValueError, match="is not a"):
        parse_time(text)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "utf-8"),
        (TEXT.replace("\n", "\r\n"), "utf-8-sig"),
        (TEXT.replace(",", "\t"), "utf-16"),
        ("Übersicht;;;\n\n" + TEXT.replace(",", ";").replace(".", ",") + ";;;\n", "cp1252"),
        (TEXT.replace("sensor,time", '"Sensor", Time ').replace("NV,", " nv ,"), "utf-8"),
        (TEXT + TEXT, "utf-8"),
    ],
)
def test_as_spreadsheets_save_it(tmp_path, text, encoding):
    assert read_text(tmp_path, text, encoding) == (ARRIVALS, [])


@seeded
@given(st.permutations(TEXT.splitlines()[1:] * 2))
def test_order_and_duplicates_do_not_matter(tmp_path_factory, rows):
    assert read_text(tmp_path_factory.mktemp("a"), "\n".join([TEXT.splitlines()[0], *rows])) == (ARRIVALS, [])


@pytest.mark.parametrize(("sensor", "window_ns"), [("N", 3_000_000), ("R", 7_272_727)])
def test_an_arrival_lasts_as_long_as_its_line_needs(tmp_path, sensor, window_ns):
    rows = [f"{sensor},{format_time(START_NS + after_ns)}," for after_ns in (0, window_ns, window_ns + 1)]
    arrivals, _ = read_text(tmp_path, "\n".join(["sensor,time,polarity", *rows]))
    assert [len(arrival.fronts) for arrival in arrivals] == [2, 1]


@pytest.mark.parametrize(
    ("fractions", "step_ns"),
    [
        (("000314800", "000480900"), 100),
        (("000100000", "000300000"), 1000),
        (("119501", "119745"), 1000),
        (("11951", "11974"), 10_000),
        (("119000000", "120000000"), 10**6),
    ],
)
def test_rounded_times_carry_their_error(tmp_path, fractions, step_ns):
    rows = [f"N,2026-03-14T08:15:41.{fraction}Z,+" for fraction in fractions]
    (arrival,), problems = read_text(tmp_path, "\n".join(["sensor,time,polarity", *rows]))
    assert [front.error_ns for front in arrival.fronts] == [step_ns / math.sqrt(12)] * 2
    assert ["rounded" in problem.cause for problem in problems] == [True] * (step_ns > 1000)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("NVV,2026-03-14T09:00:00Z,+", "did you mean 'NV'?"),
        ("N,2026-03-14T09:00:00,119500222Z,+", "decimal comma"),
        ("N,noon,+", "'noon' is not a date and time"),
        ("N,2026-03-14T09:00:00Z,+,1,5", "has 5 fields"),
    ],
)
def test_a_bad_row_costs_only_itself(tmp_path, row, cause):
    arrivals, (problem,) = read_text(tmp_path, TEXT + row)
    assert (arrivals, problem.place, problem.is_warning) == (ARRIVALS, "line 6", False)
    assert cause in problem.cause


def test_rows_that_disagree_leave_polarity_unknown(tmp_path):
    arrivals, (problem,) = read_text(tmp_path, TEXT + "S,2026-03-14T08:15:41.119612347Z,+,")
    assert arrivals[2].fronts == (Front(START_NS + 112_125, 0, 640.25),)
    assert "disagree" in problem.cause


def test_times_without_a_zone_are_warned_of(tmp_path):
    arrivals, (problem,) = read_text(tmp_path, TEXT.replace("Z", ""))
    assert (arrivals, problem.is_warning) == (ARRIVALS, True)


@pytest.mark.parametrize(
    ("cells", "polarity", "amplitude", "cause"),
    [
        ("up,5", 0, 5, "polarity 'up'"),
        ("+,#DIV/0!", 1, None, "is not a number"),
        ("+,-4", 0, 4, "contradicts"),
        ('+,"1,500"', 1, None, "thousands or decimals"),
        (",-4", -1, 4, None),
        ('+,"12,500.5"', 1, 12500.5, None),
        ('+,"12.500,5"', 1, 12500.5, None),
    ],
)
def test_an_unclear_value_never_costs_the_front(tmp_path, cells, polarity, amplitude, cause):
    arrivals, problems = read_text(tmp_path, TEXT.replace("+,812.5", cells))
    assert arrivals[1].fronts[0] == Front(START_NS, polarity, amplitude)
    assert [cause in problem.cause for problem in problems] == [True] * bool(cause)
