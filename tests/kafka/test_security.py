"""TLS, logins and rights against a broker of this file's own."""

import asyncio
import base64
import json
import signal
import subprocess
import time
from dataclasses import replace

import pytest
from aiokafka.protocol.admin import CreateAclsRequest
from click.testing import CliRunner

from faultwave.cli import main
from streams.kafka import security
from streams.kafka.detectors_progress import DetectorsProgress
from streams.kafka.doctor import check_at_start, examine
from streams.kafka.follow import read_topic
from streams.kafka.log import open_log
from streams.kafka.publisher import publish
from streams.kafka.rights import GROUP, ROLES
from streams.kafka.settings import BrokerError, KafkaSettings
from streams.kafka.survey import OPERATION_CODES, open_survey
from streams.simulator import random_faults, simulate_records
from tests.conftest import KAFKA_SCRIPT, _free_port
from tests.kafka.conftest import GRID_PATH, Site
from tests.kafka.test_acknowledgements import Desk, raised
from tests.kafka.token_server import token_server

PASSWORD = "right horse=9 staple"
WRONG = "wrong-horse-7"
KEY_PASSWORD = "key-phrase-3"
LISTENERS = {
    "TLS": "SSL",
    "MUTUAL": "SSL",
    "SCRAM": "SASL_SSL",
    "BARE": "SASL_PLAINTEXT",
    "CLOUD": "SASL_SSL",
}

TRUST = {security.CA: "ca.crt"}
CLIENT = {security.CERT: "client.crt", security.KEY: "client.key", security.KEY_PASSWORD: KEY_PASSWORD}
LOGIN = {security.USERNAME: "locator", security.PASSWORD: PASSWORD}
LOGIN_FROM_FILE = {security.USERNAME: "locator", "FAULTWAVE_SASL_PASSWORD_FILE": "password"}
PLAIN = LOGIN | {security.MECHANISM: "PLAIN"}
OAUTH = {security.CLIENT_ID: "faultwave", security.CLIENT_SECRET: PASSWORD}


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
        "listener.name.cloud.sasl.enabled.mechanisms=PLAIN,OAUTHBEARER\n"
        "listener.name.cloud.plain.sasl.jaas.config=org.apache.kafka.common.security.plain.PlainLoginModule "
        f'required user_locator="{PASSWORD}";\n'
        "listener.name.cloud.oauthbearer.sasl.jaas.config=org.apache.kafka.common.security.oauthbearer."
        'OAuthBearerLoginModule required unsecuredLoginStringClaim_sub="broker";\n'
        "authorizer.class.name=org.apache.kafka.metadata.authorizer.StandardAuthorizer\n"
        "super.users=User:ANONYMOUS;User:locator;User:CN=client\n"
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
    [
        ("TLS", TRUST),
        ("CLOUD", TRUST | PLAIN),
        ("BARE", LOGIN | {security.TLS: "off", security.MECHANISM: "scram-sha-256"}),
    ],
)
def test_other_ways_in(ports, listener, environment):
    result = topics(f"127.0.0.1:{ports[listener]}", environment)
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize(
    ("listener", "environment", "words"),
    [
        ("SCRAM", TRUST | LOGIN | {security.PASSWORD: WRONG}, "refused the user name or password"),
        ("SCRAM", TRUST | LOGIN | {security.MECHANISM: "SCRAM-SHA-256"}, "does not offer"),
        ("CLOUD", TRUST | PLAIN | {security.PASSWORD: WRONG}, "refused the user name or password"),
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
        (LOGIN | {security.MECHANISM: "GSSAPI"}, "must be SCRAM"),
        (PLAIN | {security.TLS: "off"}, "cannot be off"),
        (OAUTH | {security.TOKEN_URL: "https://127.0.0.1/", security.TLS: "off"}, "cannot be off"),
        (OAUTH, "OAUTHBEARER needs"),
        (OAUTH | LOGIN, "does not use it"),
        (OAUTH | {security.TOKEN_FILE: "password"}, "not both"),
        (OAUTH | {security.TOKEN_URL: "http://login.example/"}, "must be an https URL"),
        (OAUTH | {security.TOKEN_URL: f"https://a:{WRONG}@127.0.0.1/"}, "no login in it"),
        (OAUTH | {security.TOKEN_URL: "https://127.0.0.1/", security.EXTENSIONS: WRONG}, "NAME=VALUE"),
        ({security.TOKEN_FILE: "password"}, "holds no bearer token"),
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


def token(user, life_s=3600):
    """Unsigned, as Kafka's own validator for trials takes it."""
    parts = ({"alg": "none"}, {"sub": user, "exp": time.time() + life_s})
    return "".join(
        base64.urlsafe_b64encode(json.dumps(part).encode()).decode().rstrip("=") + "." for part in parts
    )


def test_a_token_file_is_read_again_and_an_expired_token_is_named(ports, site_with_rights, tmp_path):
    site, _ = site_with_rights
    path = tmp_path / "token"
    path.write_text(token("locator", life_s=-60))
    secured = security.read_security(TRUST | {security.TOKEN_FILE: str(path)})
    settings = KafkaSettings(f"127.0.0.1:{ports['CLOUD']}", site.settings.prefix, secured)
    with pytest.raises(BrokerError, match="refused the token"):
        asyncio.run(examine(site.grid, settings, ["recorder"]))
    path.write_text(token("locator") + "\n")
    assert asyncio.run(examine(site.grid, settings, ["recorder"])).brokers


def test_client_credentials(ports):
    with token_server({"access_token": token("locator"), "expires_in": 600}) as server:
        environment = TRUST | OAUTH | {security.TOKEN_URL: server.url, security.EXTENSIONS: "cluster=a-1"}
        assert topics(f"127.0.0.1:{ports['CLOUD']}", environment).exit_code == 0
        assert len(server.requests) == 1
        server.status, server.answer = 401, {"error": "invalid_client", "error_description": PASSWORD}
        assert "answered 401 (invalid_client)" in topics(f"127.0.0.1:{ports['CLOUD']}", environment).stderr


@pytest.fixture
def site_with_rights(ports, tmp_path):
    """The site's own client may do anything. `login(rights)` gives a new user's settings and environment."""
    site = Site(f"127.0.0.1:{ports['PLAIN']}", tmp_path)
    users = []

    async def grant(user, rights):
        async with open_survey(site.settings) as survey:
            for right in rights:
                kind, name = 3 if right.kind == GROUP else 2, site.settings.prefix + right.name
                literal = allow = 3
                acl = kind, name, literal, f"User:{user}", "*", OPERATION_CODES[right.operation], allow
                assert (await survey.ask(CreateAclsRequest(*acl))).creation_responses[0][0] == 0

    def login(rights):
        users.append(user := f"user{len(users)}")
        asyncio.run(grant(user, rights))
        (tmp_path / user).write_text(token(user))
        environment = TRUST | {security.TOKEN_FILE: str(tmp_path / user)}
        address = f"127.0.0.1:{ports['CLOUD']}"
        settings = KafkaSettings(address, site.settings.prefix, security.read_security(environment))

        async def is_granted():
            async with open_survey(settings) as survey:
                last = rights[-1]
                if last.kind == GROUP:
                    return await survey.may_use_group(last.operation, settings.group(last.name))
                allowed = (await survey.cluster()).topics[settings.topic(last.name)].allowed
                return allowed is None or last.operation in allowed

        site.until(lambda: asyncio.run(is_granted()))
        return settings, environment | {"FAULTWAVE_BROKER": address, "FAULTWAVE_PREFIX": settings.prefix}

    yield site, login
    for process in site.processes:
        process.kill()
        process.wait()


def needs(role):
    return [right for right in ROLES[role] if not right.cost]


def invoke(environment, *args):
    return CliRunner().invoke(main, [*args, "--grid", GRID_PATH], env=environment)


def test_each_role_works_with_its_least_rights(site_with_rights, monkeypatch):
    site, login = site_with_rights
    assert invoke(login(ROLES["admin"])[1], "topics").output.count("created") == 12
    logins = {role: login(needs(role)) for role in ROLES}
    for role, (_, environment) in logins.items():
        result = invoke(environment, "doctor", "--role", role)
        assert result.exit_code == 0, result.output
    workers = {}
    with token_server({}) as webhook:
        logins["alarm"] = login(needs("alarm") + needs("webhook"))
        for role, stage in (("detector", "detect"), ("locator", "locate"), ("alarm", "alarm")):
            with monkeypatch.context() as patch:
                for name, value in (logins[role][1] | {"FAULTWAVE_WEBHOOK_URL": webhook.url}).items():
                    patch.setenv(name, value)
                patch.setattr(site, "settings", logins[role][0])
                workers[role] = site.start("run", stage, "-v")
        # With one sensor silent, the locator asks after the detectors, which it has no right to do.
        chunks = list(simulate_records(site.grid, random_faults(site.grid, 1, seed=1)))
        heard = [chunk for chunk in chunks if chunk.sensor == chunks[0].sensor]
        publish(heard, site.grid, logins["recorder"][0])
        site.until(lambda: site.records("locations"))
        assert "may not see how far the detectors are" in workers["locator"].output()
        publish([chunk for chunk in chunks if chunk.sensor != chunks[0].sensor], site.grid, logins["edge"][0])
        site.until(lambda: webhook.requests)
    site.catch_up("detect", "waveforms")
    assert json.loads(invoke(logins["replay"][1], "replay", "--json").stdout)["line"] == "L1"

    async def read_as_console():
        return [record async for record in read_topic("alarms", logins["console"][0], follow=False)]

    assert asyncio.run(read_as_console())
    for role, worker in workers.items():
        assert worker.poll() is None, worker.output()
        assert logins[role][0].security.login.current_token() not in worker.output()


def test_doctor_names_each_missing_right_and_a_worker_refuses(site_with_rights):
    site, login = site_with_rights
    site.create_topics()
    settings, environment = login([right for right in ROLES["alarm"] if right.name != "alarms"][1:])
    result = invoke(environment, "doctor", "--role", "alarm", "--json")
    errors = [row for row in map(json.loads, result.stdout.splitlines()) if row["level"] == "error"]
    assert result.exit_code == 1
    assert {(row["problem"].split(".")[0], *row["subjects"]) for row in errors} == {
        ("This login lacks Read", f"group {settings.prefix}alarm"),
        ("This login lacks Write", f"topic {settings.prefix}alarms"),
    }
    with pytest.raises(BrokerError, match="alarms: This login lacks Write"):
        asyncio.run(check_at_start(site.grid, settings, ["alarm"]))
    with pytest.raises(BrokerError, match="no rights on"):
        publish([], site.grid, replace(settings, prefix="other."))


def test_logins_with_no_right_to_acknowledgements_work_and_are_told(site_with_rights):
    site, login = site_with_rights
    site.create_topics()
    site.send(raised("a"))
    older = [
        right for role in ("admin", "console") for right in ROLES[role] if right.name != "acknowledgements"
    ]
    settings, environment = login(older)
    for command in (["topics"], ["doctor", "--role", "console", "--role", "admin"]):
        result = invoke(environment, *command)
        assert (result.exit_code, "do not share their acknowledgements" in result.output) == (0, True)
    with Desk(site, "east", settings, **{name: str(value) for name, value in environment.items()}) as east:
        site.until(east.state)
        east.enter("acknowledge", "a", "east")
        assert "needs Read and Write on the topic" in site.until(lambda: east.pulse()["unshared"])
        assert (east.pulse()["trouble"], east.state()) == (None, {"a": "east"})
    settings, environment = login(ROLES["console"])
    with Desk(site, "east", settings, **{name: str(value) for name, value in environment.items()}):
        assert site.until(lambda: site.messages("acknowledgements"))[0]["by"] == "east"


def test_a_locator_with_all_its_rights_sees_the_detectors(site_with_rights):
    site, login = site_with_rights
    site.create_topics()

    async def ask(settings):
        async with open_log(settings) as log:
            return await DetectorsProgress(log).ask()

    ends, progress = asyncio.run(ask(login(ROLES["locator"])[0]))
    assert len(ends) == len(progress) == 4
    no_group = [right for right in ROLES["locator"] if right.name != "detect"]
    assert asyncio.run(ask(login(no_group)[0])) == ({}, {})
