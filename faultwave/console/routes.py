"""The console's pages and API. Whatever may take more than a moment runs off the event loop."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, TypeVar, get_args

import orjson
from aiohttp import web
from pydantic import BaseModel, ValidationError

from faultwave.console import engineering, exports, guard, views
from faultwave.console.layout import network_view
from faultwave.console.page_routes import page_routes
from faultwave.console.report import STATIC, render_report, report_name
from faultwave.console.store import Filter, Store
from faultwave.console.troubles import SEEN_TROUBLE_NS
from processors.grid import Grid
from processors.grid.towers import KM_PER_UNIT
from processors.model.events import Event, EventKind
from streams.files.times import parse_time
from streams.wire.events import decode_event

Model = TypeVar("Model", bound=BaseModel)

USUAL_PAGE = 1_000
LONGEST_PAGE = 10_000
OPEN_ALARMS = 100
CLOSED_ALARMS = 20
LARGEST_REQUEST_BYTES = 64 * 1024

# Pages hear at least this often, so that they can tell a quiet grid from a lost console.
PULSE_S = 5.0
QUIET_BETWEEN_PUSHES_S = 0.25

# Slows the guessing of a token.
WRONG_TOKEN_WAIT_S = 1.0


class _Login(BaseModel):
    token: str


class Console:
    def __init__(self, grid: Grid, store: Store, token: str | None = None, source: str = "") -> None:
        self.grid, self.store = grid, store
        self._token, self._source = token, source
        self._trouble: str | None = None
        self._unshared: str | None = None
        self.has_acknowledged = asyncio.Event()
        self._changes = 0
        self._listeners: set[asyncio.Event] = set()

    def changed(self) -> None:
        self._changes += 1
        for listener in self._listeners:
            listener.set()

    def tell(self, trouble: str | None) -> None:
        """What keeps new events from coming in, for the pages to show."""
        if trouble != self._trouble:
            self._trouble = trouble
            self.changed()

    def tell_unshared(self, why: str | None) -> None:
        """What keeps acknowledgements from going to other consoles, or coming from them."""
        self._unshared = why
        self.changed()

    @cached_property
    def _network(self) -> dict[str, Any]:
        return network_view(self.grid)

    def app(self) -> web.Application:
        app = web.Application(middlewares=[guard.guard(self._token)], client_max_size=LARGEST_REQUEST_BYTES)
        app.add_routes(
            [
                web.get("/", self._page),
                web.get("/login", self._page),
                web.post("/login", self._login),
                web.static("/static", STATIC),
                web.get("/api/stream", self._stream),
                web.get("/api/network", self._get_network),
                web.get("/api/alarms", self._alarms),
                web.post("/api/alarms/{id}/{verb:acknowledge|unacknowledge}", self._acknowledge),
                web.get("/api/health", self._health),
                web.get("/api/counts", self._counts),
                web.get("/api/events", self._events),
                web.get("/api/events.{format:csv|geojson}", self._export),
                web.get("/api/events/{id}", self._event),
                web.get("/api/events/{id}/report", self._report),
                web.post("/api/events/{id}/corrections", self._correct),
                web.post("/api/events/{id}/findings", self._find),
                *page_routes(self.grid, self.store),
            ]
        )

        async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
            response.headers.update(guard.HEADERS)

        app.on_response_prepare.append(add_headers)
        return app

    async def _page(self, request: web.Request) -> web.FileResponse:
        return web.FileResponse(STATIC / ("login.html" if request.path == "/login" else "index.html"))

    async def _login(self, request: web.Request) -> web.Response:
        given = await _body(request, _Login)
        response = _json({})
        if self._token is not None:
            if not guard.same(given.token, self._token):
                await asyncio.sleep(WRONG_TOKEN_WAIT_S)
                raise web.HTTPUnauthorized(text="That is not the console's token.")
            guard.start_session(response, self._token)
        return response

    async def _stream(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(
            headers={"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
        )
        await response.prepare(request)
        woken = asyncio.Event()
        self._listeners.add(woken)
        try:
            with suppress(ConnectionError):
                while True:
                    woken.clear()
                    state = {
                        "changes": self._changes,
                        "trouble": self._trouble,
                        "unshared": self._unshared,
                        "source": self._source,
                    }
                    await response.write(b"data: %b\n\n" % orjson.dumps(state))
                    await asyncio.sleep(QUIET_BETWEEN_PUSHES_S)
                    with suppress(TimeoutError):
                        await asyncio.wait_for(woken.wait(), PULSE_S)
        finally:
            self._listeners.discard(woken)
        return response

    async def _get_network(self, _: web.Request) -> web.Response:
        return _json(await asyncio.to_thread(lambda: self._network))

    async def _alarms(self, _: web.Request) -> web.Response:
        return _json(await asyncio.to_thread(self.store.alarms, OPEN_ALARMS, CLOSED_ALARMS))

    async def _acknowledge(self, request: web.Request) -> web.Response:
        given = await _body(request, engineering.Acknowledgement)
        if not await asyncio.to_thread(
            self.store.acknowledge,
            request.match_info["id"],
            given.revision,
            given.by,
            "acknowledge" if request.match_info["verb"] == "acknowledge" else "undo",
        ):
            raise web.HTTPConflict(text="There is no such alarm, or it has changed since. Read it again.")
        self.has_acknowledged.set()
        self.changed()
        return _json({})

    async def _health(self, _: web.Request) -> web.Response:
        return _json(await asyncio.to_thread(self.store.health, time.time_ns() - SEEN_TROUBLE_NS))

    async def _counts(self, request: web.Request) -> web.Response:
        wanted = _filter(request)
        if wanted.line is None or wanted.line not in self.grid.lines:
            raise web.HTTPNotFound(text="The grid has no such line.")
        return _json(
            await asyncio.to_thread(
                views.line_view, self.grid, self.store, self.grid.lines[wanted.line], wanted
            )
        )

    async def _events(self, request: web.Request) -> web.Response:
        wanted, limit = _filter(request), request.query.get("limit", str(USUAL_PAGE))
        if not (limit.isascii() and limit.isdecimal() and len(limit) < 9 and 1 <= int(limit) <= LONGEST_PAGE):
            raise web.HTTPBadRequest(text=f"limit must be from 1 to {LONGEST_PAGE}.")
        body = await asyncio.to_thread(lambda: b"[%b]" % b",".join(self.store.events(wanted, int(limit))))
        return web.Response(body=body, content_type="application/json")

    async def _export(self, request: web.Request) -> web.StreamResponse:
        wanted, units, form = _filter(request), self._units(request), request.match_info["format"]
        events = exports.with_places(self._every_event(wanted), self.grid, self.store)
        pieces = (
            exports.to_csv(events, units) if form == "csv" else exports.to_geojson(events, self.grid, units)
        )
        kind = "text/csv; charset=utf-8" if form == "csv" else "application/geo+json"
        response = web.StreamResponse(
            headers={
                "Content-Type": kind,
                "Content-Disposition": f'attachment; filename="faultwave-events.{form}"',
            }
        )
        await response.prepare(request)
        with suppress(ConnectionError):
            while block := await asyncio.to_thread(lambda: b"".join(islice(pieces, USUAL_PAGE))):
                await response.write(block)
        return response

    def _every_event(self, wanted: Filter) -> Iterator[dict[str, Any]]:
        """Page by page, as a cursor cannot move between threads."""
        while page := [orjson.loads(body) for body in self.store.events(wanted, USUAL_PAGE)]:
            yield from page
            wanted = replace(wanted, before=page[-1]["id"])

    async def _event(self, request: web.Request) -> web.Response:
        return _json(
            _found(await asyncio.to_thread(views.event_view, self.grid, self.store, request.match_info["id"]))
        )

    async def _report(self, request: web.Request) -> web.Response:
        name, units = request.match_info["id"], self._units(request)
        page = _found(
            await asyncio.to_thread(lambda: render_report(self.grid, self._network, self.store, name, units))
        )
        return web.Response(
            text=page,
            content_type="text/html",
            headers={"Content-Disposition": f'attachment; filename="{report_name(name)}"'},
        )

    async def _correct(self, request: web.Request) -> web.Response:
        return await self._note(request, engineering.Correction, engineering.correct)

    async def _find(self, request: web.Request) -> web.Response:
        return await self._note(request, engineering.Finding, engineering.record_finding)

    async def _note(
        self, request: web.Request, model: type[Model], add: Callable[[Grid, Store, Event, Model], None]
    ) -> web.Response:
        given = await _body(request, model)
        event = decode_event(_found(next(iter(self.store.revisions(request.match_info["id"])), None)))
        try:
            await asyncio.to_thread(add, self.grid, self.store, event, given)
        except engineering.Refused as error:
            raise web.HTTPUnprocessableEntity(text=str(error)) from None
        self.changed()
        return _json({})

    def _units(self, request: web.Request) -> str:
        units = request.query.get("units", self.grid.display_units)
        if units not in KM_PER_UNIT:
            raise web.HTTPBadRequest(text="units must be km or mi.")
        return units


def _json(content: Any) -> web.Response:
    return web.Response(body=orjson.dumps(content), content_type="application/json")


Found = TypeVar("Found")


def _found(value: Found | None) -> Found:
    if value is None:
        raise web.HTTPNotFound(text="There is no such event.")
    return value


async def _body(request: web.Request, model: type[Model]) -> Model:
    try:
        return model.model_validate_json(await request.read())
    except ValidationError as error:
        first = error.errors()[0]
        raise web.HTTPBadRequest(
            text=f"{'.'.join(map(str, first['loc'])) or 'The request'}: {first['msg']}"
        ) from None


def _filter(request: web.Request) -> Filter:
    query = {name: value for name, value in request.query.items() if value}
    if query.get("kind", "fault") not in get_args(EventKind):
        raise web.HTTPBadRequest(text=f"kind must be one of {', '.join(get_args(EventKind))}.")
    try:
        from_ns, to_ns = (
            parse_time(query[name] + "T00:00:00Z" * (len(query[name]) == len("2026-03-01")))
            if name in query
            else None
            for name in ("from", "to")
        )
    except ValueError as error:
        raise web.HTTPBadRequest(text=str(error)) from None
    return Filter(query.get("line"), query.get("kind"), from_ns, to_ns, query.get("before"))
