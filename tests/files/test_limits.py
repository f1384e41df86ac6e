import struct
import subprocess
import sys
import zipfile

import pytest

from tests.files.records import CHANNELS, SAMPLES, config_text, write

# The cap is set after the imports, so that it does not depend on how many threads the libraries start.
CAPPED = """
import resource, sys
from pathlib import Path
from streams.files.grid.grid_file import load_grid
from streams.files.inputs import read_inputs
cap = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize() + 100 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
print(sum(chunk.count for chunk in read_inputs([Path(sys.argv[2])], load_grid(Path(sys.argv[1])), print)))
"""


def grow(path, size, head=b""):
    with path.open("wb") as file:
        file.write(head)
        file.truncate(size)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_limits_hold_under_a_memory_cap_and_cost_no_other_file(tmp_path):
    write(tmp_path, name="z good")
    write(tmp_path, name="samples", count=10**12)
    write(tmp_path, name="short", count=2 * 10**9, identity="x,R,2013")
    write(tmp_path, name="channels", channels=CHANNELS * 700)
    grow(write(tmp_path, name="data").with_suffix(".dat"), 17 * 2**30)
    grow(tmp_path / "config.cfg", 2**30)
    grow(tmp_path / "times.csv", 2**30, b"sensor,time\n" + b"\n" * 300)
    grow(tmp_path / "wave.csv", 2**30, b"t,IA,IB\n" + b"0,1,2\n" * 300)
    with zipfile.ZipFile(tmp_path / "bomb.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("b.cfg", config_text(form="ASCII"))
        with archive.open("b.dat", "w") as member:
            for _ in range(150):
                member.write(b"1" * 2**20)
    with zipfile.ZipFile(tmp_path / "huge.zip", "w") as archive:
        archive.writestr("h.dat", "x")
        archive.infolist()[0].file_size = 2**40
    with zipfile.ZipFile(tmp_path / "bzip.zip", "w", zipfile.ZIP_BZIP2) as archive:
        archive.writestr("h.cfg", "x")
    list_bytes = 2**29
    grow(tmp_path / "many.zip", list_bytes)
    with (tmp_path / "many.zip").open("ab") as file:
        file.write(struct.pack("<4s4H2LH", b"PK\x05\x06", 0, 0, 1, 1, list_bytes, 0, 0))
    command = [sys.executable, "-c", CAPPED, SAMPLES / "grid-v1.toml", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert done.stderr == ""
    *lines, samples = done.stdout.splitlines()
    expected = dict.fromkeys(("samples.cfg", "channels.cfg", "data.dat", "config.cfg", "huge.zip"), "limit")
    expected |= {"times.csv": "limit", "wave.csv": "limit", "b.dat": "not lines", "bzip.zip": "deflate"}
    for name, words in (expected | {"many.zip": "limit", "short.": "2,000,000,000"}).items():
        assert any(name in line and words in line.partition(name)[2] for line in lines), (name, lines)
    assert int(samples) == 3 * 8  # two sensors of the good record, and what the short one holds
