import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from prometheus_client.metrics import MetricWrapperBase

from streams.kafka import metrics

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
PROMETHEUS = ROOT / "deploy/prometheus"
CASES = Path(__file__).with_name("alert_cases.yml")
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]
SUFFIXES = {"counter": ["_total"], "gauge": [""], "histogram": ["_sum", "_count", "_bucket"]}


def run(tool, *arguments):
    path = shutil.which(tool, path=f"{BIN}{os.pathsep}{os.environ['PATH']}")
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"install {tool}: make test does so with apt")
    done = subprocess.run([path, *arguments], capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def test_promtool_takes_the_rules_and_the_scrape_configuration():
    assert f"{len(RULES)} rules found" in run("promtool", "check", "rules", PROMETHEUS / "alerts.yml")
    assert "1 rule files found" in run("promtool", "check", "config", PROMETHEUS / "prometheus.yml")


def test_each_alert_fires_and_stays_quiet_when_it_should():
    run("promtool", "test", "rules", CASES)
    cases = [case for test in yaml.safe_load(CASES.read_text())["tests"] for case in test["alert_rule_test"]]
    assert {(case["alertname"], bool(case["exp_alerts"])) for case in cases} == {
        (rule["alert"], fires) for rule in RULES for fires in (True, False)
    }


@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule["alert"])
def test_a_rule_names_only_metrics_and_labels_that_workers_export(rule):
    exported = {"up": {"job", "instance"}}
    for metric in vars(metrics).values():
        if isinstance(metric, MetricWrapperBase):
            (family,) = metric.describe()
            exported |= {family.name + suffix: set(metric._labelnames) for suffix in SUFFIXES[family.type]}
    names = re.findall(r"\b(?:faultwave_\w+|up)\b", rule["expr"])
    labels = {*re.findall(r'(\w+)[=!]~?"', rule["expr"])}
    labels |= {*re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", rule["expr"])))}
    assert names
    for name in names:
        assert labels <= exported[name]


@pytest.mark.parametrize("name", ["faultwave@.service", "faultwave-scada.service"])
def test_systemd_takes_the_unit(tmp_path, name):
    unit = tmp_path / name.replace("@", "@locate")
    template = (ROOT / "deploy/systemd" / name).read_text()
    unit.write_text(template.replace("/opt/faultwave/bin", str(BIN)))
    # A misspelt setting is only a warning.
    assert unit.name not in run("systemd-analyze", "verify", "--man=no", unit)


def test_the_compose_file_fits_its_schema():
    run("check-jsonschema", "--builtin-schema", "vendor.compose-spec", ROOT / "docker-compose.yml")


def test_prometheus_scrapes_where_the_workers_listen_and_only_loopback_is_published():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    (job,) = yaml.safe_load((PROMETHEUS / "prometheus.yml").read_text())["scrape_configs"]
    (discovery,) = job["dns_sd_configs"]
    workers = {name for name, service in services.items() if service.get("command", [""])[0] == "run"}
    assert workers == set(discovery["names"])
    for name in workers:
        assert services[name]["environment"]["FAULTWAVE_METRICS_HOST"] == "0.0.0.0"
        assert services[name]["environment"]["FAULTWAVE_METRICS_PORT"] == discovery["port"]
        assert "ports" not in services[name]
    for service in services.values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
