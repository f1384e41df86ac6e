"""Where alarms are posted. The URL is a secret too, because many services put their key in it."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import urlsplit

URL_VARIABLE = "FAULTWAVE_WEBHOOK_URL"
TOKEN_VARIABLE = "FAULTWAVE_WEBHOOK_TOKEN"
DEFAULT_TIMEOUT_S = 5.0
DEFAULT_PER_MINUTE = 120

_MAX_SECRET_CHARS = 8192
_SECRET = re.compile(rf"[!-~]{{1,{_MAX_SECRET_CHARS}}}")


class BadWebhook(ValueError):
    """The text is for users, and never quotes a secret."""


@dataclass(frozen=True, slots=True)
class Webhook:
    url: str = field(repr=False)
    token: str | None = field(default=None, repr=False)
    timeout_s: float = DEFAULT_TIMEOUT_S
    per_minute: int = DEFAULT_PER_MINUTE


def webhook_from_environment(timeout_s: float, per_minute: int) -> Webhook | None:
    url, token = _secret(URL_VARIABLE), _secret(TOKEN_VARIABLE)
    if url is None:
        if token:
            raise BadWebhook(f"there is a webhook token, but no {URL_VARIABLE} or {URL_VARIABLE}_FILE")
        return None
    try:
        parts = urlsplit(url)
        is_usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_usable = False
    if not is_usable:
        raise BadWebhook("the webhook URL is not of the form https://HOST[:PORT]/PATH or http://...")
    if token and "@" in parts.netloc:
        raise BadWebhook("give the webhook a token, or a user and password in its URL, not both")
    return Webhook(url, token, timeout_s, per_minute)


def _secret(variable: str) -> str | None:
    text, path = os.environ.get(variable), os.environ.get(f"{variable}_FILE")
    if text and path:
        raise BadWebhook(f"set {variable} or {variable}_FILE, not both")
    if path:
        variable += "_FILE"
        try:
            with Path(path).open("rb") as file:
                content = file.read(4 * _MAX_SECRET_CHARS)
        except OSError as error:
            # The path is not quoted: it may be the secret itself, in the wrong variable.
            raise BadWebhook(f"cannot read the file that {variable} names: {error.strerror}") from None
        is_utf16 = content.startswith((b"\xff\xfe", b"\xfe\xff"))
        text = content.decode("utf-16" if is_utf16 else "utf-8-sig", errors="replace")
    elif not text:
        return None
    if not _SECRET.fullmatch(text.strip()):
        raise BadWebhook(
            f"{variable} must give one line of 1 to {_MAX_SECRET_CHARS} ASCII characters, with no space"
        )
    return text.strip()
