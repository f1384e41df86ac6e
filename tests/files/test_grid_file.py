import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from processors.grid import Section
from streams.files.grid.grid_file import load_grid, parse_grid
from streams.problems import InputError
from tests.files.records import GRID, SAMPLES

TEXT = (SAMPLES / "grid-v1.toml").read_text()
MISTAKES = [
    ("other_lines = 2", "other_line = 2", "bus North: unknown key 'other_line'; did you mean 'other_lines'?"),
    ('id = "NV"', 'id = "N"', "sensor N: duplicate id"),
    ('to = "South"', 'to = "Suoth"', "line NS: to: unknown bus 'Suoth'; did you mean 'South'?"),
    ('to = "Inverter"', 'to = "Rectifier"', "line Link: runs from bus 'Rectifier' to itself"),
    ("at_km = 100", "at_km = 100.01", "sensor S: at_km = 100.01 is beyond the end of line NS"),
    ("= 297.5", "= 297500", "line NS, section 1: velocity_km_per_ms must be from 50 to 303"),
    ("length_km = 400", "length_km = nan", "line Link, section 1: length_km must be a finite number"),
    ("clock_error_us = inf", "clock_error_us = nan", "sensor S: clock_error_us must be at least 0"),
    ("kv = 400", 'kv = "400"', "line NS: kv must be a number (it is '400')"),
    ('i_pos = "IA"', 'ia = "IA"', "sensor R: channels: role ia does not fit line Link, which is DC"),
    ('ib = "IB"', 'IB = "IB"', "sensor N: channels: unknown role 'IB'; did you mean 'ib'?"),
    ('va = "VA"', 'va = "i a"', "channel 'i a' of recorder 'DFR 1' is already ia of sensor N"),
    ("frequency_hz = 50", "frequency_hz = 0", "frequency_hz is 0, but line NS is AC"),
    ('name = "sample"', "", "name is missing"),
]


def messages(text):
    with pytest.raises(InputError) as failure:
        parse_grid(text, "g.toml")
    return [str(problem) for problem in failure.value.problems]


def test_version_1_sample():
    assert GRID.lines["NS"].sections == (Section("overhead", 90, 297.5, 0.5), Section("cable", 10, 180, 2))
    assert (GRID.lines["NS"].zone, GRID.lines["Link"].system, GRID.line_count("North")) == ("coast", "dc", 3)
    bare = GRID.sensors["S"]
    assert (bare.recorder, bare.channels, bare.clock_error_us) == ("S", {}, math.inf)
    assert (GRID.sensors["N"].delay_us, GRID.sensors["R"].reactor_mh) == (0.25, 10)


@pytest.mark.parametrize("true_km_per_ms", [128, 200])
def test_a_default_velocity_covers_real_cables(true_km_per_ms):
    (section,) = GRID.lines["Link"].sections
    assert abs(section.velocity_km_per_ms / true_km_per_ms - 1) * 100 <= section.velocity_error_pct


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        *MISTAKES,
        ('line = "Link"', 'line = "link"', "sensor R: unknown line 'link'; did you mean 'Link'?"),
        ('id = "S"', "id = 7", "sensor number 3: id must be text in quotes"),
        ('id = "S"', 'id = "S\\n"', "must not hold control characters"),
        ("version = 1", "version = 2\nnew_key = 1", "is a version 2 grid file"),
        ("kv = 400", "kv = 4,00", "is not valid TOML"),
    ],
)
def test_one_mistake_gives_one_message(right, wrong, message):
    (found,) = messages(TEXT.replace(right, wrong))
    assert found.startswith("g.toml: ")
    assert message in found


def test_all_mistakes_come_at_once():
    text = TEXT
    for right, wrong, _ in MISTAKES:
        text = text.replace(right, wrong)
    found = messages(text)
    assert len(found) == len(MISTAKES)
    assert all(any(message in line for line in found) for _, _, message in MISTAKES)


def test_the_digest_follows_content_alone():
    respelled = TEXT.replace("version = 1", "# note").replace("kv = 400", "kv=400.0")
    respelled = respelled.replace('ia = "IA", ib = "IB"', "ib = 'IB', ia = 'IA'")
    assert parse_grid(respelled).version == GRID.version
    assert parse_grid(TEXT.replace("0.25", "0.26")).version != GRID.version


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(tmp_path, encoding):
    (tmp_path / "g.toml").write_text(TEXT, encoding=encoding, newline="\r\n")
    assert load_grid(tmp_path / "g.toml").version == GRID.version


def test_unreadable_files(tmp_path):
    with pytest.raises(InputError, match="No such file"):
        load_grid(tmp_path / "g.toml")
    (tmp_path / "g.toml").write_text(TEXT.replace("sample", "Süd"), encoding="latin-1")
    with pytest.raises(InputError, match="line 3: is not UTF-8"):
        load_grid(tmp_path / "g.toml")


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(
    st.dictionaries(
        st.sampled_from([number for number, line in enumerate(TEXT.splitlines()) if line[:1].isalpha()]),
        st.sampled_from(
            ["-1", "0", "nan", "inf", "true", '""', '"NS"', "[]", "[1]", "{}", "{a=1}", "[{}]", "9" * 400]
        ),
        max_size=3,
    )
)
def test_any_value_gives_a_sound_grid_or_problems(changes):
    lines = TEXT.splitlines()
    for number, value in changes.items():
        lines[number] = f"{lines[number].partition('=')[0]}= {value}"
    try:
        grid = parse_grid("\n".join(lines))
    except InputError as error:
        assert error.problems
    else:
        assert all(0 < line.travel_ns < math.inf for line in grid.lines.values())
        assert all(0 <= sensor.at_km <= grid.lines[sensor.line].length_km for sensor in grid.sensors.values())


def with_surge_impedance(ohms):
    return TEXT.replace("length_km =", f"surge_impedance_ohm = {ohms}, length_km =", 1)


def test_a_surge_impedance_replaces_the_default_and_changes_the_digest():
    grids = [parse_grid(text) for text in (TEXT, with_surge_impedance(350), with_surge_impedance(400))]
    assert [next(iter(grid.lines.values())).sections[0].surge_ohms for grid in grids] == [280, 350, 400]
    assert len({grid.version for grid in grids}) == 3


@pytest.mark.parametrize("ohms", [0, 0.28, 28000])
def test_an_implausible_surge_impedance_is_refused(ohms):
    with pytest.raises(InputError, match=r"surge_impedance_ohm.*2 to 1000 ohms"):
        parse_grid(with_surge_impedance(ohms))
