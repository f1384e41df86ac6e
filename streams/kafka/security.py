"""TLS, mutual TLS and SASL/SCRAM, set by the environment alone: flags would show in the process list."""

import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

TLS = "FAULTWAVE_TLS"
CA = "FAULTWAVE_TLS_CA"
CERT = "FAULTWAVE_TLS_CERT"
KEY = "FAULTWAVE_TLS_KEY"
KEY_PASSWORD = "FAULTWAVE_TLS_KEY_PASSWORD"
USERNAME = "FAULTWAVE_SASL_USERNAME"
PASSWORD = "FAULTWAVE_SASL_PASSWORD"
MECHANISM = "FAULTWAVE_SASL_MECHANISM"
_FILE = "_FILE"
_TLS_DETAILS = (CA, CERT, KEY, KEY_PASSWORD, KEY_PASSWORD + _FILE)
_SASL_DETAILS = (USERNAME, PASSWORD, PASSWORD + _FILE, MECHANISM)
VARIABLES = (TLS, *_TLS_DETAILS, *_SASL_DETAILS)
_FAMILIES = (TLS, "FAULTWAVE_SASL", "FAULTWAVE_SSL")

MECHANISMS = ("SCRAM-SHA-512", "SCRAM-SHA-256")
_SWITCH = dict.fromkeys(("on", "1", "true", "yes"), True) | dict.fromkeys(("off", "0", "false", "no"), False)
_MAX_SECRET_BYTES = 4096


class BadSecuritySetting(Exception):
    """The text is for users. It names variables, and never quotes one that may hold a secret."""


@dataclass(frozen=True, slots=True)
class Login:
    username: str
    password: str = field(repr=False)
    mechanism: str = MECHANISMS[0]


@dataclass(frozen=True, slots=True)
class Security:
    tls: ssl.SSLContext | None = None
    login: Login | None = None

    def client_options(self) -> dict[str, Any]:
        protocol = "SSL" if self.tls else "PLAINTEXT"
        if self.login is None:
            return {"security_protocol": protocol, "ssl_context": self.tls}
        return {
            "security_protocol": f"SASL_{protocol}",
            "ssl_context": self.tls,
            "sasl_mechanism": self.login.mechanism,
            "sasl_plain_username": self.login.username,
            "sasl_plain_password": self.login.password,
        }


def read_security(environment: Mapping[str, str]) -> Security:
    """Any setting turns TLS on. A misspelt or empty one is refused, or it could leave TLS off unnoticed."""
    given = {name: value for name, value in environment.items() if name.startswith(_FAMILIES)}
    for name, value in given.items():
        if name not in VARIABLES:
            raise BadSecuritySetting(f"{name} is not a setting. There are: {', '.join(VARIABLES)}.")
        if not value.strip():
            raise BadSecuritySetting(f"{name} is empty. Give it a value, or unset it.")
    wants_tls = _SWITCH.get(given[TLS].strip().lower()) if TLS in given else bool(given)
    if wants_tls is None:
        raise BadSecuritySetting(f"{TLS} must be on or off.")
    if not wants_tls and (unused := [name for name in _TLS_DETAILS if name in given]):
        raise BadSecuritySetting(f"{unused[0]} is set, but {TLS} is off.")
    return Security(_tls_context(given) if wants_tls else None, _login(given))


def _login(given: Mapping[str, str]) -> Login | None:
    if not any(name in given for name in _SASL_DETAILS):
        return None
    password = _secret(given, PASSWORD)
    if USERNAME not in given or password is None:
        raise BadSecuritySetting(f"SASL needs {USERNAME}, and {PASSWORD} or {PASSWORD}{_FILE}.")
    mechanism = given.get(MECHANISM, MECHANISMS[0]).strip().upper()
    if mechanism not in MECHANISMS:
        raise BadSecuritySetting(f"{MECHANISM} must be {' or '.join(MECHANISMS)}.")
    return Login(_one_line(given[USERNAME], USERNAME), password, mechanism)


def _secret(given: Mapping[str, str], name: str) -> str | None:
    in_file = name + _FILE
    if in_file not in given:
        return _one_line(given[name], name) if name in given else None
    if name in given:
        raise BadSecuritySetting(f"Set {name} or {in_file}, not both.")
    try:
        with Path(given[in_file]).open("rb") as file:
            content = file.read(_MAX_SECRET_BYTES + 1)
    except OSError as error:
        raise BadSecuritySetting(f"The file that {in_file} names cannot be read: {error.strerror}.") from None
    if len(content) > _MAX_SECRET_BYTES:
        raise BadSecuritySetting(f"The file that {in_file} names is over {_MAX_SECRET_BYTES} bytes.")
    encoding = "utf-16" if content.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        raise BadSecuritySetting(f"The file that {in_file} names is not UTF-8 text.") from None
    lines = [line for line in text.replace("\r", "\n").split("\n") if line.strip()]
    return _one_line("\n".join(lines), f"The file that {in_file} names")


def _one_line(text: str, what: str) -> str:
    # Bytes of the environment that are not UTF-8 arrive as surrogates.
    if not text or any(char in "\r\n\0" or "\ud800" <= char <= "\udfff" for char in text):
        raise BadSecuritySetting(f"{what} must hold one line of UTF-8 text.")
    return text


def _tls_context(given: Mapping[str, str]) -> ssl.SSLContext:
    """It always checks the broker's certificate and name."""
    for name in (CA, CERT, KEY):
        try:
            if name in given:
                Path(given[name]).open("rb").close()
        except OSError as error:
            raise BadSecuritySetting(
                f"The file that {name} names cannot be read: {error.strerror}."
            ) from None
    try:
        context = ssl.create_default_context(cafile=given.get(CA))
    except ssl.SSLError:
        raise BadSecuritySetting(f"{CA}: {given[CA]} holds no certificate in PEM form.") from None
    password = _secret(given, KEY_PASSWORD)
    if CERT in given:
        try:
            # With no password at all, OpenSSL would ask the terminal for one and hang a worker.
            context.load_cert_chain(given[CERT], given.get(KEY), password or "")
        except (ssl.SSLError, ValueError):
            raise BadSecuritySetting(
                f"The certificate {given[CERT]} and its key cannot be used. {CERT} and {KEY} must be a "
                f"matching pair in PEM form, and an encrypted key needs the right {KEY_PASSWORD}."
            ) from None
    elif KEY in given or password:
        raise BadSecuritySetting(f"A client key needs its certificate in {CERT}.")
    return context
