"""One fault, written in each form that utilities have, locates to the same metre.

Only one end changes its form, so that a misread time cannot cancel out. The product's writer is not used.
"""

import json
import struct
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pytest
from click.testing import CliRunner

from faultwave.cli import main
from streams.files.grid.grid_file import load_grid
from streams.files.inputs import read_inputs
from streams.files.times import parse_time

CASE = Path(__file__).parent / "same_metre"
TRUE_KM = 13.1786
SAMPLES = {
    end: [row[2:] for row in struct.iter_unpack("<II3h", (CASE / f"{end}10-TW.dat").read_bytes())]
    for end in "MN"
}
PACKING = {"BINARY": "<II3h", "BINARY32": "<II3i", "FLOAT32": "<II3f"}
WESTERN, RUSSIAN, CHINESE = "Mühlenstraße", "Подстанция Южная", "南京变电站"


@dataclass
class Form:
    """The start times are the case's own, rounded to the microsecond that every revision can hold."""

    end: str = "M"
    start: str = "01/03/2026,00:00:49.696010"
    revision: str = "2013"
    data: str = "BINARY"
    recorder: str = "M-TW"
    encoding: str = "utf-8"
    names: tuple = ("m.cfg", "m.dat")
    channel: str = "{n},I{phase},{phase},,A,1,0,0,-32767,32767,1,1,P"
    rates: str = "1\n1000000,4000"
    tail: str = "1\n0,0\n0,0"
    line_end: str = "\r\n"
    file_end: str = ""
    stamp: object = int  # from microseconds into the record
    kept: object = range(4000)
    missing: object = None  # what one sample well before the fault holds
    zipped: bool = False

    def config(self):
        channels = [self.channel.format(n=n, phase=phase) for n, phase in enumerate("ABC", 1)]
        lines = [f"Station,{self.recorder},{self.revision}".rstrip(","), "3,3A,0D", *channels, "50"]
        return self.text([*lines, self.rates, self.start, self.start, self.data, self.tail], self.encoding)

    def text(self, lines, encoding):
        text = "\n".join(filter(None, lines)) + "\n"
        return (text.replace("\n", self.line_end) + self.file_end).encode(encoding)

    def rows(self):
        rows = [[n, self.stamp(us), *SAMPLES[self.end][us]] for n, us in enumerate(self.kept, 1)]
        if self.missing is not None:
            rows[5][2] = self.missing
        if self.data == "ASCII":
            return self.text([",".join(map(str, row)) for row in rows], "ascii")
        return b"".join(struct.pack(PACKING[self.data], *row) for row in rows)

    def write(self, folder):
        parts = [self.config(), self.rows()]
        if len(self.names) == 1:
            kind = "ASCII" if self.data == "ASCII" else f"BINARY: {len(parts[1])}"
            marks = [
                f"--- file type: {part} ---\r\n".encode() for part in ("CFG", "INF", "HDR", f"DAT {kind}")
            ]
            parts = [b"".join([marks[0], parts[0], *marks[1:], parts[1]])]
        files = dict(zip(self.names, parts, strict=True))
        if self.zipped:
            with zipfile.ZipFile(folder / "m.ZIP", "w", zipfile.ZIP_DEFLATED) as archive:
                for name, data in files.items():
                    archive.writestr(f"event/{name}", data)
                    archive.writestr(f"__MACOSX/event/._{name}", b"\0\5\26\7")
        else:
            for name, data in files.items():
                (folder / name).write_bytes(data)


OLD = {
    "revision": "",
    "start": "03/01/26,00:00:49.696010",
    "tail": "",
    "channel": "{n},I{phase},{phase},,A,1,0,0,-32767,32767",
}
NO_RATE = "0\n0,4000"
FORMS = {
    "1991": Form(**OLD),
    "1991 ASCII": Form(**OLD, data="ASCII"),
    "1991 missing mark": Form(**OLD, data="ASCII", missing=999999),
    **{year: Form(revision=year, tail="1") for year in ("1999", "1997", "2001")},
    **{data: Form(data=data) for data in ("ASCII", "BINARY32", "FLOAT32")},
    **{f"cff {data}": Form(data=data, names=("m.cff",)) for data in ("ASCII", *PACKING)},
    "zip": Form(zipped=True),
    "zipped cff": Form(zipped=True, names=("南京.CFF",)),
    "extension case": Form(names=("m.CFG", "m.Dat")),
    "file names": Form(names=("260301,0000,Южная 南京.cfg", "260301,0000,Южная 南京.dat")),
    **{
        code: Form(encoding=code, recorder=RUSSIAN)
        for code in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1251", "cp866")
    },
    "gbk": Form(encoding="gbk", recorder=CHINESE),
    "latin-1": Form(encoding="latin-1", recorder=WESTERN),
    "slower at the end": Form(
        rates="2\n1000000,3000\n500000,3500", kept=[*range(3000), *range(3001, 4000, 2)]
    ),
    "slower at the start": Form(
        rates="2\n500000,20\n1000000,3980", kept=[*range(0, 40, 2), *range(40, 4000)]
    ),
    "stamps": Form(rates=NO_RATE),
    "stamps with a multiplier": Form(rates=NO_RATE, tail="0.25\n0,0\n0,0", stamp=lambda us: 4 * us),
    "nanosecond stamps": Form(
        rates=NO_RATE, start="01/03/2026,00:00:49.696010000", stamp=lambda us: 1000 * us
    ),
    "wrapping stamps": Form(rates=NO_RATE, tail="0.0000001\n0,0\n0,0", stamp=lambda us: 10**7 * us % 2**32),
    "wrapping stamps and a rate": Form(stamp=lambda us: us % 2**11),
    "skew": Form(start="01/03/2026,00:00:49.696007", channel="{n},I{phase},,,A,1,0,3,-32767,32767,1,1,P"),
    "secondary": Form(channel="{n},I{phase},,,A,0.0025,0,0,-32767,32767,2000,5,S"),
    "kA": Form(channel="{n},I{phase},,,kA,1E-3,0,0,-32767,32767,1,1,P"),
    "secondary mA": Form(channel="{n},I{phase},,,mA,2.5,0,0,-32767,32767,2000,5,s"),
    **{
        f"missing {data} {mark}": Form(data=data, missing=mark)
        for data, mark in [
            ("BINARY", -(2**15)),
            ("BINARY32", -(2**31)),
            ("FLOAT32", float("nan")),
            ("ASCII", 99999),
            ("ASCII", ""),
        ]
    },
    "zone ahead": Form(start="01/03/2026,05:30:49.696010", tail="1\n+5h30,+5h30\n0,0"),
    "zone behind": Form(start="28/02/2026,20:00:49.696010", tail="1\n-4,-4\n0,0"),
    "clock quality": Form(tail="1\n0,x\n1,0"),
    "two-digit year": Form(start="01/03/26,00:00:49.696010"),
    "one-digit hour": Form(start="1/3/2026,0:00:49.696010"),
    "spaces in times": Form(start="01/03/2026, 0: 0: 49.696010 "),
    "short fraction": Form(start="01/03/2026,00:00:49.69601"),
    "empty fields": Form(channel="{n},I{phase},,,A,1,,,,,,,", data="ASCII", stamp=lambda _: ""),
    "blank lines": Form(data="ASCII", line_end="\r\n\r\n"),
    "Unix line ends": Form(data="ASCII", line_end="\n"),
    "0x1A": Form(data="ASCII", file_end="\x1a\x1a"),
}

M_TIME, N_ROW = "2026-03-14T13:00:49.696566587Z", "N,2026-03-14T13:00:49.696574907Z,+,700.5"
TABLE = f"sensor,time,polarity,amplitude\nM,{M_TIME},+,812.5\n{N_ROW}\n"
TABLES = {
    "semicolons": TABLE.replace(",", ";"),
    "tabs": TABLE.replace(",", "\t"),
    "decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": TABLE.replace(M_TIME, f'"{M_TIME.replace(".", ",")}"'),
    "title rows": "Fronts, March\r\n,,,\r\n\r\n" + TABLE.replace("\n", "\r\n"),
    **{
        date: TABLE.replace("2026-03-14T13:00:49.696566587Z", date.format("00:49.696566587"))
        for date in (
            "2026-03-14 13:{}",
            "14.03.2026 13:{}",
            "14/03/2026 13:{}",
            "3/14/2026 1:{} PM",
            "2026/3/14 13:{}",
            "2026-03-14T21:{}+08:00",
        )
    },
}


def locate(folder, old="", new=""):
    grid = folder / "grid.toml"
    grid.write_text((CASE / "grid.toml").read_text().replace(old, new), encoding="utf-8")
    result = CliRunner().invoke(main, ["locate", "--json", "--grid", str(grid), str(folder)])
    assert result.exit_code == 0, result.output
    (event,) = map(json.loads, result.stdout.splitlines())
    assert event["kind"] == "fault"
    return event


def double_ended_km(event):
    """Reflections can mend a wrong time in the final answer, but not in this estimate."""
    return next(found["distance_km"] for found in event["estimates"] if found["method"] == "double_ended")


def locate_form(folder, form):
    form.write(folder)
    Form("N", "01/03/2026,00:00:49.695972", recorder="N-TW", names=("n.cfg", "n.dat")).write(folder)
    return locate(folder, "M-TW", form.recorder)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    event = locate_form(tmp_path_factory.mktemp("clean"), Form())
    assert event["distance_km"] == pytest.approx(TRUE_KM, abs=0.05)
    return event


@pytest.mark.parametrize("name", FORMS)
def test_a_record_in_any_form(tmp_path, clean, name):
    event = locate_form(tmp_path, FORMS[name])
    assert event["distance_km"] == pytest.approx(clean["distance_km"], abs=0.0005)
    assert double_ended_km(event) == pytest.approx(double_ended_km(clean), abs=0.0005)
    assert (event["method"], event["phases"]) == (clean["method"], clean["phases"])
    assert abs(parse_time(event["time"]) - parse_time(clean["time"])) <= 3  # a metre's travel


@pytest.mark.parametrize("name", ["secondary", "kA", "secondary mA"])
def test_values_become_primary_amperes(tmp_path, name):
    """The place hardly depends on the scale, so it is checked apart."""
    FORMS[name].write(tmp_path)
    (chunk,) = read_inputs([tmp_path], load_grid(CASE / "grid.toml"), pytest.fail)
    assert [channel.scale for channel in chunk.channels] == pytest.approx([1, 1, 1])


def test_a_microsecond_would_show(tmp_path, clean):
    event = locate_form(tmp_path, Form(start="01/03/2026,00:00:49.696011"))
    assert double_ended_km(event) - double_ended_km(clean) == pytest.approx(0.148, abs=0.002)


def assert_table_locates(folder, data, sensor="M"):
    (folder / "fronts.csv").write_bytes(data)
    event = locate(folder, 'id = "M"\nrecorder', f'id = "{sensor}"\nrecorder')
    assert event["distance_km"] == pytest.approx(TRUE_KM, abs=0.0005)


@pytest.mark.parametrize("name", TABLES)
def test_arrival_times_in_any_form(tmp_path, name):
    assert_table_locates(tmp_path, TABLES[name].encode())


@pytest.mark.parametrize("name", ["utf-8", "utf-8-sig", "utf-16", "cp1251", "cp866", "gbk", "latin-1"])
def test_arrival_times_in_any_encoding(tmp_path, name):
    sensor = FORMS[name].recorder.split()[-1]
    assert_table_locates(tmp_path, TABLE.replace("\nM,", f"\n{sensor},").encode(name), sensor)
