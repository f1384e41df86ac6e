"""TLS, mutual TLS and SASL/SCRAM against a broker of this file's own."""

import json
import signal
import subprocess

import pytest
from click.testing import CliRunner

from faultwave.cli import main
from streams.kafka import security
from streams.kafka.settings import KafkaSettings
from streams.simulator import random_faults, simulate_records
from tests.conftest import KAFKA_SCRIPT, _free_port
from tests.kafka.conftest import GRID_PATH, Site

PASSWORD = "right horse=9 staple"
WRONG = "wrong-horse-7"
KEY_PASSWORD = "key-phrase-3"
LISTENERS = {"TLS": "SSL", "MUTUAL": "SSL", "SCRAM": "SASL_SSL", "BARE": "SASL_PLAINTEXT"}

TRUST = {security.CA: "ca.crt"}
CLIENT = {security.CERT: "client.crt", security.KEY: "client.key", security.KEY_PASSWORD: KEY_PASSWORD}
LOGIN = {security.USERNAME: "locator", security.PASSWORD: PASSWORD}
LOGIN_FROM_FILE = {security.USERNAME: "locator", "FAULTWAVE_SASL_PASSWORD_FILE": "password"}


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")

    def make(name, *options):
        curve = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"]
        files = ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
        command = ["openssl", "req", "-x509", "-days", "2", "-subj", f"/CN={name}", *curve, *files, *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)

    signed = ["-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "basicConstraints=CA:FALSE"]
    for name in ("ca", "stranger"):
        make(name, "-nodes", "-addext", "keyUsage=keyCertSign,digitalSignature")
    make("broker", "-nodes", *signed, "-addext", "subjectAltName=IP:127.0.0.1")
    make("client", "-passout", f"pass:{KEY_PASSWORD}", *signed)
    (folder / "broker.pem").write_text(
        (folder / "broker.key").read_text() + (folder / "broker.crt").read_text()
    )
    (folder / "password").write_text(PASSWORD + "\n")
    return folder


@pytest.fixture(scope="module")
def ports(kafka_tools, keys):
    ports = {name: _free_port() for name in ("PLAIN", *LISTENERS)}
    module = "org.apache.kafka.common.security.scram.ScramLoginModule required;"
    (keys / "users").write_text(f"locator={PASSWORD}\n")
    (keys / "extra").write_text(
        f"ssl.keystore.type=PEM\nssl.keystore.location={keys}/broker.pem\n"
        f"ssl.truststore.type=PEM\nssl.truststore.location={keys}/ca.crt\n"
        "listener.name.mutual.ssl.client.auth=required\n"
        "sasl.enabled.mechanisms=SCRAM-SHA-512\n"
        "listener.name.bare.sasl.enabled.mechanisms=SCRAM-SHA-256\n"
        f"listener.name.scram.scram-sha-512.sasl.jaas.config={module}\n"
        f"listener.name.bare.scram-sha-256.sasl.jaas.config={module}\n"
    )
    place = ["--port", str(ports["PLAIN"]), "--dir", keys / "kafka"]
    options = ["--properties", keys / "extra", "--scram-users", keys / "users"]
    for name, protocol in LISTENERS.items():
        options += ["--listener", f"{name}:{protocol}:{ports[name]}"]
    subprocess.run([KAFKA_SCRIPT, "start", *place, *options], check=True)
    yield ports
    subprocess.run([KAFKA_SCRIPT, "stop", *place], check=True)


@pytest.fixture(autouse=True)
def _beside_the_keys(keys, monkeypatch):
    monkeypatch.chdir(keys)


def topics(address, environment):
    result = CliRunner().invoke(main, ["topics", "--grid", GRID_PATH, "--broker", address], env=environment)
    assert not any(secret in result.output for secret in (PASSWORD, WRONG, KEY_PASSWORD))
    return result


@pytest.mark.parametrize(("listener", "environment"), [("MUTUAL", CLIENT), ("SCRAM", LOGIN_FROM_FILE)])
def test_workers_locate_a_fault_and_log_no_secret(ports, tmp_path, monkeypatch, listener, environment):
    for name, value in (TRUST | environment).items():
        monkeypatch.setenv(name, value)
    site = Site(f"127.0.0.1:{ports[listener]}", tmp_path)
    secured = security.read_security(TRUST | environment)
    site.settings = KafkaSettings(site.settings.broker, site.settings.prefix, secured)
    worker = site.start("run", "-v")
    try:
        site.publish(simulate_records(site.grid, random_faults(site.grid, 1, seed=1)))
        site.until(lambda: site.records("locations"))
        assert json.loads(site.command("replay", "--json").stdout)["line"] == "L1"
        worker.send_signal(signal.SIGTERM)
        assert worker.wait(30) == 0
    finally:
        worker.kill()
    for text in (worker.output(), repr(site.settings)):
        assert PASSWORD not in text
        assert KEY_PASSWORD not in text


@pytest.mark.parametrize(
    ("listener", "environment"),
    [("TLS", TRUST), ("BARE", LOGIN | {security.TLS: "off", security.MECHANISM: "scram-sha-256"})],
)
def test_other_ways_in(ports, listener, environment):
    result = topics(f"127.0.0.1:{ports[listener]}", environment)
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize(
    ("listener", "environment", "words"),
    [
        ("SCRAM", TRUST | LOGIN | {security.PASSWORD: WRONG}, "refused the user name or password"),
        ("SCRAM", TRUST | LOGIN | {security.MECHANISM: "SCRAM-SHA-256"}, "does not offer"),
        ("SCRAM", TRUST, "needs a login"),
        ("SCRAM", LOGIN, "is not trusted"),
        ("TLS", {security.CA: "stranger.crt"}, "is not trusted"),
        ("TLS", {}, "If it needs TLS"),
        ("TLS", TRUST | LOGIN, "takes no SASL login"),
        ("MUTUAL", TRUST, "client certificate"),
        (
            "MUTUAL",
            TRUST | {security.CERT: "stranger.crt", security.KEY: "stranger.key"},
            "client certificate",
        ),
        ("BARE", LOGIN | {security.MECHANISM: "SCRAM-SHA-256"}, "this port has no TLS"),
        ("PLAIN", TRUST, "this port has no TLS"),
    ],
)
def test_a_refusal_names_its_cause(ports, listener, environment, words):
    result = topics(f"127.0.0.1:{ports[listener]}", environment)
    assert (result.exit_code, words in result.stderr) == (1, True), result.output


def test_a_certificate_for_another_host_is_refused(ports):
    assert "mismatch" in topics(f"localhost:{ports['TLS']}", TRUST).stderr


def test_a_password_in_the_address_is_not_quoted(ports):
    assert topics(f"locator:{WRONG}@127.0.0.1:{ports['SCRAM']}", {}).exit_code == 2


@pytest.mark.parametrize(
    ("environment", "words"),
    [
        ({"FAULTWAVE_TLS_CAFILE": "ca.crt"}, "is not a setting"),
        ({security.CA: ""}, "is empty"),
        ({security.CA: "password"}, "holds no certificate"),
        ({security.TLS: "maybe"}, "on or off"),
        (TRUST | {security.TLS: "off"}, "is off"),
        ({security.PASSWORD: WRONG}, "SASL needs"),
        (LOGIN | LOGIN_FROM_FILE, "not both"),
        (LOGIN | {security.MECHANISM: "PLAIN"}, "must be SCRAM"),
        (LOGIN_FROM_FILE | {"FAULTWAVE_SASL_PASSWORD_FILE": WRONG}, "cannot be read"),
        (CLIENT | {security.KEY: WRONG}, "cannot be read"),
        (CLIENT | {security.KEY_PASSWORD: WRONG}, "encrypted key"),
        ({security.CERT: "client.crt", security.KEY: "client.key"}, "encrypted key"),
        ({security.KEY: "client.key"}, "needs its certificate"),
    ],
)
def test_a_bad_setting_is_refused_without_quoting_secrets(environment, words):
    with pytest.raises(security.BadSecuritySetting, match=words) as caught:
        security.read_security(environment)
    assert WRONG not in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_password_file_as_editors_save_it(tmp_path, encoding):
    (tmp_path / "saved").write_bytes("pä ss\r\n \r\n".encode(encoding))
    environment = LOGIN_FROM_FILE | {"FAULTWAVE_SASL_PASSWORD_FILE": str(tmp_path / "saved")}
    assert security.read_security(environment).login.password == "pä ss"
