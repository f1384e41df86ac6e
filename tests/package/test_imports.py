"""Released names keep working wherever the code moves."""

import ast
from importlib import import_module

import pytest

import faultwave
from tests.manual.pages import FENCED, PAGES

SIMULATOR = (
    "DC_FAULT_TYPES FAULT_TYPES IDEAL Conditions Converters Defect Fault LoadStep SimulationError ZeroMode "
    "check_fault random_faults simulate_records simulate_stream"
)
API = (
    "Estimate Event Grid InputError Loop LoopEnd LoopWindow Problem event_to_dict load_grid locate "
    "published_loop"
)


@pytest.mark.parametrize(
    ("path", "same_as", "names"),
    [
        ("processors.alarms", "faultwave", "AlarmRules"),
        ("processors.health", "processors.monitoring.health", "HealthMonitor EventHealth"),
        ("streams.simulator", "faultwave", SIMULATOR),
        ("faultwave", "faultwave.api", API),
        ("faultwave", "streams.drivers.runner", "Pipeline"),
    ],
    ids=["alarms", "health", "simulator", "api", "pipeline"],
)
def test_a_released_path_gives_the_same_object(path, same_as, names):
    for name in names.split():
        assert getattr(import_module(path), name) is getattr(import_module(same_as), name)


def test_every_export_loads_and_no_other_name_does():
    loaded = {}
    exec("from faultwave import *", loaded)
    assert set(loaded) >= {*SIMULATOR.split(), *API.split(), "AlarmRules", "Pipeline"}
    assert not hasattr(faultwave, "last_revisions")


def test_the_names_that_the_manual_shows_exist():
    blocks = [block for page in PAGES for block in FENCED.findall(page.read_text())]
    shown = set()
    for node in ast.walk(ast.parse("".join(code for language, code in blocks if language == "python"))):
        if isinstance(node, ast.ImportFrom):
            shown |= {(node.module, alias.name) for alias in node.names}
        elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "faultwave":
            shown.add(("faultwave", node.attr))
    assert shown >= {("faultwave", "AlarmRules"), ("faultwave", "published_loop")}
    assert [(path, name) for path, name in shown if not hasattr(import_module(path), name)] == []
