"""Routes that keep the pages light on a large grid: an event in parts, and names looked up one by one."""

import asyncio
from collections.abc import Callable
from functools import cache
from typing import Any

import orjson
from aiohttp import web

from faultwave.console import views
from faultwave.console.search import Names
from faultwave.console.store import Store
from processors.grid import Grid

LONGEST_SEARCH = 200


def page_routes(grid: Grid, store: Store) -> list[web.RouteDef]:
    names = cache(lambda: Names(grid))

    async def brief(request: web.Request) -> web.Response:
        return await _answer("event", lambda: views.event_view(grid, store, request.match_info["id"], True))

    async def sensors(request: web.Request) -> web.Response:
        captures = set(request.query.getall("capture", ()))
        return await _answer(
            "event", lambda: views.sensor_views(grid, store, request.match_info["id"], captures)
        )

    async def search(request: web.Request) -> web.Response:
        text, with_substations = request.query.get("q", ""), "on_lines" not in request.query
        if len(text) > LONGEST_SEARCH:
            raise web.HTTPBadRequest(text=f"q must be {LONGEST_SEARCH} characters at most.")
        return await _answer("name", lambda: names().matching(text, with_substations))

    async def tower(request: web.Request) -> web.Response:
        line, name = (request.query.get(key, "") for key in ("line", "tower"))
        return await _answer("tower", lambda: views.tower_view(grid, store, line, name))

    return [
        web.get("/api/events/{id}/brief", brief),
        web.get("/api/events/{id}/sensors", sensors),
        web.get("/api/search", search),
        web.get("/api/tower", tower),
    ]


async def _answer(what: str, gather: Callable[[], Any]) -> web.Response:
    content = await asyncio.to_thread(gather)
    if content is None:
        raise web.HTTPNotFound(text=f"There is no such {what}.")
    return web.Response(body=orjson.dumps(content), content_type="application/json")
