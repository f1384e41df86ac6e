"""One HTML file for an event, with its waveforms, that opens anywhere with no server."""

import base64
import hashlib
import re
from html import escape
from pathlib import Path
from typing import Any

import orjson

from faultwave.console.store import Store
from faultwave.console.views import event_view
from processors.grid import Grid

STATIC = Path(__file__).parent / "static"
_SCRIPTS = (
    *("dom.js", "parts.js", "network.js", "lattice.js", "estimates.js", "plot.js", "waveforms.js"),
    *("incident.js", "event.js", "report.js"),
)
_STYLES = ("console.css", "pages.css")
_CABLE_WARNINGS = {"yes": "In cable: do not reclose", "possible": "May be in cable: do not reclose unchecked"}
_FACTS = (
    *("kind", "time", "line", "distance_km", "uncertainty_km", "phases", "method", "fault_ohm"),
    *("fault_current_a", "cleared_after_ms", "reclose", "follows"),
)


def report_name(event_id: str) -> str:
    return f"faultwave-{re.sub(r'[^A-Za-z0-9_-]', '_', event_id)[:80]}.html"


def render_report(grid: Grid, network: dict[str, Any], store: Store, event_id: str, units: str) -> str | None:
    view = event_view(grid, store, event_id)
    if view is None:
        return None
    script = "\n".join((STATIC / name).read_text(encoding="utf-8") for name in _SCRIPTS)
    style = "\n".join((STATIC / name).read_text(encoding="utf-8") for name in _STYLES)
    # No "<" is left in the data, so no name or note can close its element.
    data = (
        orjson.dumps({"view": view, "network": {**network, "units": units}}).decode().replace("<", "\\u003c")
    )
    event, site = view["event"], view["event"].get("site") or {}
    facts = (
        {"warning": _CABLE_WARNINGS.get(view["cable"])} | {name: event.get(name) for name in _FACTS} | site
    )
    summary = "".join(
        f"<li>{escape(name)}: {escape(str(value))}</li>" for name, value in facts.items() if value is not None
    )
    policy = f"default-src 'none'; script-src {_hash(script)}; style-src {_hash(style)}"
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>faultwave report {escape(event_id)}</title><style>{style}</style></head>
<body><main id="page"><noscript><h1>Event {escape(event_id)}</h1><ul>{summary}</ul>
<p>The plots need JavaScript.</p></noscript></main>
<script type="application/json" id="data">{data}</script><script>{script}</script></body></html>
"""


def _hash(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
