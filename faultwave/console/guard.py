"""Who may use the console, and from which pages."""

import hmac
import ipaddress
from collections.abc import Mapping
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

TOKEN_VARIABLE = "FAULTWAVE_CONSOLE_TOKEN"
SHORTEST_TOKEN = 16
_COOKIE = "faultwave_session"
_COOKIE_AGE_S = 30 * 24 * 3600
_OPEN_PATHS = ("/login", "/static/console.css", "/static/login.js")

HEADERS = {
    "Content-Security-Policy": (
        "default-src 'self'; img-src 'self' data:; "
        "frame-ancestors 'none'; base-uri 'none'; form-action 'self'"
    ),
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


def read_token(environment: Mapping[str, str]) -> str | None:
    """Raises `ValueError` with a message for users."""
    token = environment.get(TOKEN_VARIABLE)
    if path := environment.get(f"{TOKEN_VARIABLE}_FILE"):
        try:
            token = Path(path).read_text(encoding="utf-8").strip()
        except (OSError, UnicodeError):
            raise ValueError(f"{TOKEN_VARIABLE}_FILE names {path}, which cannot be read as text") from None
    if token is not None and len(token) < SHORTEST_TOKEN:
        raise ValueError(f"{TOKEN_VARIABLE} needs {SHORTEST_TOKEN} characters or more")
    return token


def is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False


def same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode(errors="replace"))


def start_session(response: web.StreamResponse, token: str) -> None:
    response.set_cookie(_COOKIE, _session(token), httponly=True, samesite="Strict", max_age=_COOKIE_AGE_S)


def _session(token: str) -> str:
    """Not the token itself: a browser sends its cookies to every port of a host."""
    return hmac.new(token.encode(errors="replace"), b"session", "sha256").hexdigest()


def guard(token: str | None) -> Middleware:
    @web.middleware
    async def check(request: web.Request, handler: Handler) -> web.StreamResponse:
        # Another site can point its own name at this machine, and would then count as this origin.
        if token is None and not is_loopback(_host_name(request.host)):
            raise web.HTTPForbidden(text="With no token, the console answers only to localhost.")
        if request.method not in ("GET", "HEAD"):
            # Another site's page can send a form or plain text unasked, but never JSON.
            origin = request.headers.get("Origin")
            if origin is not None and origin.partition("://")[2] != request.host:
                raise web.HTTPForbidden(text="Changes are taken only from the console's own pages.")
            if request.content_type != "application/json":
                raise web.HTTPUnsupportedMediaType(text="Send application/json.")
        if token is not None and request.path not in _OPEN_PATHS and not _is_known(request, token):
            if request.path == "/":
                raise web.HTTPSeeOther("login")
            raise web.HTTPUnauthorized(
                text="The console's token is needed.", headers={"WWW-Authenticate": "Bearer"}
            )
        return await handler(request)

    return check


def _host_name(header: str) -> str:
    return header[1:].partition("]")[0] if header.startswith("[") else header.partition(":")[0]


def _is_known(request: web.Request, token: str) -> bool:
    return same(request.headers.get("Authorization", ""), f"Bearer {token}") or same(
        request.cookies.get(_COOKIE, ""), _session(token)
    )
