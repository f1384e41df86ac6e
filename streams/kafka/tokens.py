"""Bearer tokens for SASL/OAUTHBEARER: read from a file, or fetched with OAuth client credentials."""

import base64
import http.client
import json
import logging
import math
import re
import threading
import time
from urllib.parse import SplitResult, quote_plus, urlencode

logger = logging.getLogger(__name__)

MAX_TOKEN_BYTES = 65_536
# Under a client's wait for a connection, so that a silent endpoint is named and the broker is not blamed.
_ANSWER_WAIT_S = 2.5
# Clients reconnect many times a second, and the endpoint must not feel that.
_ASK_AGAIN_S = 2.0
_RENEW_AT_SHARE = 0.75
_UNSTATED_LIFE_S = 60.0
_TOKEN = re.compile(r"[!-~]+")
# RFC 6749, 5.2. Nothing else of an answer is quoted: it could echo the secret.
_REFUSALS = ("invalid_request", "invalid_client", "invalid_grant", "unauthorized_client", "invalid_scope")


class NoToken(OSError):
    """The text is for users. As an `OSError`, it makes a running client try again later."""


def checked_token(token: object, source: str) -> str:
    if not isinstance(token, str) or not _TOKEN.fullmatch(token):
        raise NoToken(f"{source} holds no bearer token.")
    return token


class TokenEndpoint:
    """Gives a current token when called, from any thread. It follows no redirect and uses no proxy."""

    def __init__(self, url: SplitResult, client_id: str, secret: str, scope: str | None) -> None:
        self._url = url
        self._name = f"the token endpoint at {url.netloc}"
        self._basic = base64.b64encode(f"{quote_plus(client_id)}:{quote_plus(secret)}".encode()).decode()
        self._form = urlencode({"grant_type": "client_credentials"} | ({"scope": scope} if scope else {}))
        self._lock = threading.Lock()
        self._token = self._trouble = ""
        self._ask_at_s = self._expires_s = -math.inf

    def __call__(self) -> str:
        with self._lock:
            if time.monotonic() >= self._ask_at_s:
                self._renew()
            if self._trouble and time.monotonic() >= self._expires_s:
                raise NoToken(self._trouble)
            return self._token

    def _renew(self) -> None:
        asked_s = time.monotonic()
        try:
            self._token, life_s = self._fetch()
        except NoToken as error:
            if self._token and not self._trouble:
                logger.warning("the token for Kafka cannot be renewed: %s", error)
            self._trouble, self._ask_at_s = str(error), time.monotonic() + _ASK_AGAIN_S
        else:
            self._trouble = ""
            self._ask_at_s, self._expires_s = asked_s + life_s * _RENEW_AT_SHARE, asked_s + life_s

    def _fetch(self) -> tuple[str, float]:
        status, body = self._post()
        try:
            answer = dict(json.loads(body))
        except (ValueError, TypeError, RecursionError):
            answer = {}
        if status != http.HTTPStatus.OK:
            cause = f" ({answer['error']})" if answer.get("error") in _REFUSALS else ""
            raise NoToken(f"{self._name} answered {status}{cause}. Check its URL, the client and its secret.")
        token = checked_token(answer.get("access_token"), f"the answer of {self._name}")
        try:
            life_s = float(answer["expires_in"])
        except (KeyError, ValueError, TypeError, OverflowError):
            life_s = _UNSTATED_LIFE_S
        return token, life_s if 0 < life_s < math.inf else _UNSTATED_LIFE_S

    def _post(self) -> tuple[int, bytes]:
        url = self._url
        connect = http.client.HTTPSConnection if url.scheme == "https" else http.client.HTTPConnection
        connection = connect(url.netloc, timeout=_ANSWER_WAIT_S)
        headers = {
            "Authorization": f"Basic {self._basic}",
            "Content-Type": "application/x-www-form-urlencoded",
            "Accept": "application/json",
        }
        try:
            connection.request("POST", url._replace(scheme="", netloc="").geturl(), self._form, headers)
            response = connection.getresponse()
            return response.status, response.read(4 * MAX_TOKEN_BYTES)
        except (OSError, http.client.HTTPException, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or type(error).__name__
            raise NoToken(f"{self._name} cannot be reached: {cause}.") from None
        finally:
            connection.close()
