"""What a user gets from the wheel, away from the checkout."""

import os
import subprocess
import sys
import sysconfig
from pathlib import Path

from click.testing import CliRunner

from faultwave.cli import main

ROOT = Path(__file__).parents[2]


def run(*argv, cwd):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    result = subprocess.run(argv, cwd=cwd, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_the_installed_wheel_runs_the_demo(tmp_path):
    run(sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    run(sys.executable, "-m", "venv", "--without-pip", "env", cwd=tmp_path)
    python = tmp_path / "env/bin/python"
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        python,
        "install",
        "--no-deps",
        "--no-index",
        wheel,
        cwd=tmp_path,
    )
    # Lends the dependencies. A folder named in a .pth file has its own .pth files ignored, so the
    # editable checkout stays out of sight.
    (packages,) = tmp_path.glob("env/lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    assert str(ROOT) not in run(python, "-c", "import sys; print(*sys.path, sep='\\n')", cwd=tmp_path).split(
        "\n"
    )
    for folder in ("faultwave/console/static", "faultwave/examples/region"):
        assert {file.name for file in (packages / folder).iterdir()} == {
            file.name for file in (ROOT / folder).iterdir()
        }
    table = run(tmp_path / "env/bin/faultwave", "demo", cwd=tmp_path)
    assert table.startswith(CliRunner().invoke(main, ["demo", "two-ended"]).stdout)
    assert "double_ended" in table
