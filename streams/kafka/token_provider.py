"""Hands bearer tokens to aiokafka. Apart from `tokens`, so that reading the settings loads no client."""

import asyncio
from collections.abc import Callable, Mapping

from aiokafka.abc import AbstractTokenProvider


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    def __init__(self, current_token: Callable[[], str], extensions: Mapping[str, str]) -> None:
        self._current_token = current_token
        self._extensions = extensions

    async def token(self) -> str:
        """Asked for each new connection."""
        return await asyncio.to_thread(self._current_token)

    def extensions(self) -> dict[str, str]:
        return dict(self._extensions)
