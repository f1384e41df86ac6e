"""TLS, mutual TLS and SASL logins, set by the environment alone: flags would show in the process list."""

import re
import ssl
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import SplitResult, urlsplit

from streams.kafka.tokens import MAX_TOKEN_BYTES, NoToken, TokenEndpoint, checked_token

TLS = "FAULTWAVE_TLS"
CA = "FAULTWAVE_TLS_CA"
CERT = "FAULTWAVE_TLS_CERT"
KEY = "FAULTWAVE_TLS_KEY"
KEY_PASSWORD = "FAULTWAVE_TLS_KEY_PASSWORD"
USERNAME = "FAULTWAVE_SASL_USERNAME"
PASSWORD = "FAULTWAVE_SASL_PASSWORD"
MECHANISM = "FAULTWAVE_SASL_MECHANISM"
TOKEN_FILE = "FAULTWAVE_SASL_TOKEN_FILE"
TOKEN_URL = "FAULTWAVE_SASL_TOKEN_URL"
CLIENT_ID = "FAULTWAVE_SASL_CLIENT_ID"
CLIENT_SECRET = "FAULTWAVE_SASL_CLIENT_SECRET"
SCOPE = "FAULTWAVE_SASL_SCOPE"
EXTENSIONS = "FAULTWAVE_SASL_EXTENSIONS"
_FILE = "_FILE"
_TLS_DETAILS = (CA, CERT, KEY, KEY_PASSWORD, KEY_PASSWORD + _FILE)
_PASSWORD_DETAILS = (USERNAME, PASSWORD, PASSWORD + _FILE)
_ENDPOINT_DETAILS = (TOKEN_URL, CLIENT_ID, CLIENT_SECRET, CLIENT_SECRET + _FILE, SCOPE)
_TOKEN_DETAILS = (TOKEN_FILE, *_ENDPOINT_DETAILS, EXTENSIONS)
_SASL_DETAILS = (*_PASSWORD_DETAILS, MECHANISM, *_TOKEN_DETAILS)
VARIABLES = (TLS, *_TLS_DETAILS, *_SASL_DETAILS)
_FAMILIES = (TLS, "FAULTWAVE_SASL", "FAULTWAVE_SSL")

PLAIN = "PLAIN"
OAUTHBEARER = "OAUTHBEARER"
MECHANISMS = ("SCRAM-SHA-512", "SCRAM-SHA-256", PLAIN, OAUTHBEARER)
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_EXTENSION = re.compile(r"(?!auth=)([A-Za-z]+)=([ -~]+)")  # RFC 7628
_SWITCH = dict.fromkeys(("on", "1", "true", "yes"), True) | dict.fromkeys(("off", "0", "false", "no"), False)
_MAX_SECRET_BYTES = 4096


class BadSecuritySetting(Exception):
    """The text is for users. It names variables, and never quotes one that may hold a secret."""


@dataclass(frozen=True, slots=True)
class Login:
    username: str
    password: str = field(repr=False)
    mechanism: str = MECHANISMS[0]

    def client_options(self) -> dict[str, Any]:
        return {"sasl_plain_username": self.username, "sasl_plain_password": self.password}


@dataclass(frozen=True, slots=True)
class TokenLogin:
    current_token: Callable[[], str] = field(repr=False)  # may block, and raise `NoToken`
    extensions: tuple[tuple[str, str], ...] = ()
    mechanism: str = OAUTHBEARER

    def client_options(self) -> dict[str, Any]:
        from streams.kafka.token_provider import TokenProvider

        return {"sasl_oauth_token_provider": TokenProvider(self.current_token, dict(self.extensions))}


@dataclass(frozen=True, slots=True)
class Security:
    tls: ssl.SSLContext | None = None
    login: Login | TokenLogin | None = None

    def client_options(self) -> dict[str, Any]:
        protocol = "SSL" if self.tls else "PLAINTEXT"
        if self.login is None:
            return {"security_protocol": protocol, "ssl_context": self.tls}
        return {
            "security_protocol": f"SASL_{protocol}",
            "ssl_context": self.tls,
            "sasl_mechanism": self.login.mechanism,
            **self.login.client_options(),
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
    login = _login(given)
    if login and login.mechanism in (PLAIN, OAUTHBEARER) and not wants_tls:
        raise BadSecuritySetting(f"{login.mechanism} sends its secret as it is, so {TLS} cannot be off.")
    return Security(_tls_context(given) if wants_tls else None, login)


def _login(given: Mapping[str, str]) -> Login | TokenLogin | None:
    if not any(name in given for name in _SASL_DETAILS):
        return None
    usual = OAUTHBEARER if any(name in given for name in _TOKEN_DETAILS) else MECHANISMS[0]
    mechanism = given.get(MECHANISM, usual).strip().upper()
    if mechanism not in MECHANISMS:
        raise BadSecuritySetting(f"{MECHANISM} must be {' or '.join(MECHANISMS)}.")
    for name in _PASSWORD_DETAILS if mechanism == OAUTHBEARER else _TOKEN_DETAILS:
        if name in given:
            raise BadSecuritySetting(f"{name} is set, but {mechanism} does not use it.")
    if mechanism == OAUTHBEARER:
        return TokenLogin(_token_source(given), _extensions(given))
    password = _secret(given, PASSWORD)
    if USERNAME not in given or password is None:
        raise BadSecuritySetting(f"SASL needs {USERNAME}, and {PASSWORD} or {PASSWORD}{_FILE}.")
    return Login(_one_line(given[USERNAME], USERNAME), password, mechanism)


def _token_source(given: Mapping[str, str]) -> Callable[[], str]:
    if TOKEN_FILE not in given:
        secret = _secret(given, CLIENT_SECRET)
        if TOKEN_URL not in given or CLIENT_ID not in given or secret is None:
            raise BadSecuritySetting(
                f"{OAUTHBEARER} needs {TOKEN_FILE}, or else {TOKEN_URL}, {CLIENT_ID} and {CLIENT_SECRET}."
            )
        scope = _one_line(given[SCOPE], SCOPE) if SCOPE in given else None
        return TokenEndpoint(
            _token_url(given[TOKEN_URL]), _one_line(given[CLIENT_ID], CLIENT_ID), secret, scope
        )
    if unused := [name for name in _ENDPOINT_DETAILS if name in given]:
        raise BadSecuritySetting(f"Set {TOKEN_FILE} or {unused[0]}, not both.")

    def read_token() -> str:
        try:
            line = _line_of_file(given, TOKEN_FILE, MAX_TOKEN_BYTES)
        except BadSecuritySetting as error:
            raise NoToken(str(error)) from None
        return checked_token(line.strip(), f"The file that {TOKEN_FILE} names")

    try:
        read_token()
    except NoToken as error:
        raise BadSecuritySetting(str(error)) from None
    return read_token


def _token_url(text: str) -> SplitResult:
    try:
        url = urlsplit(text.strip())
        is_safe = url.scheme == "https" or (url.scheme == "http" and url.hostname in _LOOPBACK)
        is_plain = re.fullmatch(r"[!-~]+", text.strip()) and "@" not in url.netloc
        if is_safe and is_plain and url.hostname and url.port != 0:
            return url
    except ValueError:
        pass
    raise BadSecuritySetting(f"{TOKEN_URL} must be an https URL with no login in it, or http on loopback.")


def _extensions(given: Mapping[str, str]) -> tuple[tuple[str, str], ...]:
    parts = given[EXTENSIONS].split(",") if EXTENSIONS in given else []
    matches = [_EXTENSION.fullmatch(part.strip()) for part in parts]
    if not all(matches):
        raise BadSecuritySetting(f"{EXTENSIONS} must be NAME=VALUE pairs with commas between them.")
    return tuple((match[1], match[2]) for match in matches if match)


def _secret(given: Mapping[str, str], name: str) -> str | None:
    in_file = name + _FILE
    if in_file not in given:
        return _one_line(given[name], name) if name in given else None
    if name in given:
        raise BadSecuritySetting(f"Set {name} or {in_file}, not both.")
    return _line_of_file(given, in_file, _MAX_SECRET_BYTES)


def _line_of_file(given: Mapping[str, str], in_file: str, max_bytes: int) -> str:
    try:
        with Path(given[in_file]).open("rb") as file:
            content = file.read(max_bytes + 1)
    except OSError as error:
        raise BadSecuritySetting(f"The file that {in_file} names cannot be read: {error.strerror}.") from None
    if len(content) > max_bytes:
        raise BadSecuritySetting(f"The file that {in_file} names is over {max_bytes} bytes.")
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
