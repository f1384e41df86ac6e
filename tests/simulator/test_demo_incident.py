"""The demo's whole incident."""

from click.testing import CliRunner

from faultwave.cli import main


def test_the_demo_shows_a_fault_and_the_reclose_onto_it():
    shown = CliRunner().invoke(main, ["demo", "two-ended", "--faults", "1"], catch_exceptions=False).stdout
    first, second = (row.split() for row in shown.split("A whole incident")[1].splitlines()[3:5])
    assert first[:2] == second[:2]
    assert abs(float(first[2]) - float(first[1])) < 0.1
