"""The OAuth client, against a loopback endpoint."""

from base64 import b64decode
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from streams.kafka import tokens
from tests.kafka.token_server import token_server


def test_a_token_is_renewed_early_and_outlives_the_endpoint_s_trouble(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(tokens, "time", clock)

    def token_at(time_s):
        clock.monotonic = lambda: time_s
        return endpoint()

    with token_server({"access_token": "first", "expires_in": "100"}) as server:
        endpoint = tokens.TokenEndpoint(urlsplit(server.url), "a:b", "c d", "kafka")
        assert (token_at(0), token_at(70)) == ("first", "first")
        ((headers, form),) = server.requests
        assert b64decode(headers["Authorization"].removeprefix("Basic ")) == b"a%3Ab:c+d"
        assert form == b"grant_type=client_credentials&scope=kafka"
        server.status = 503
        assert (token_at(80), token_at(81), len(server.requests)) == ("first", "first", 2)
        with pytest.raises(tokens.NoToken, match="answered 503"):
            token_at(101)
        server.status, server.answer = 200, {"access_token": "second"}
        assert token_at(110) == "second"
    with pytest.raises(tokens.NoToken, match="cannot be reached"):
        token_at(1000)


@pytest.mark.parametrize("answer", [[], "text", {"access_token": 7}, {"access_token": "a\x01b"}])
def test_an_answer_with_no_token_is_refused(answer):
    with token_server(answer) as server, pytest.raises(tokens.NoToken, match="holds no bearer token"):
        tokens.TokenEndpoint(urlsplit(server.url), "a", "b", None)()
