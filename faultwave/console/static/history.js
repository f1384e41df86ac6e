"use strict";
// Past events, filtered by line, time and kind. The filter lives in the address, so it can be shared.

const HISTORY_PAGE = 100;

/** A form whose every change goes to the address of `page`. */
function filterForm(page, query, fields) {
  const times = [["from", "From (UTC)"], ["to", "Until (UTC)"]].map(([name, label]) =>
    field(label, h("input", { name, type: "datetime-local", value: query.get(name)?.slice(0, 16) })));
  const form = h("form", { class: "fields", "aria-label": "Filter" }, fields, times, h("button", {}, "Show"));
  const apply = (cause) => {
    cause.preventDefault();
    const entries = [...new FormData(form)].filter(([, value]) => value).map(([name, value]) => [name, ["from", "to"].includes(name) ? `${value}:00Z` : value]);
    location.hash = `#/${page}?${new URLSearchParams(entries)}`;
  };
  form.addEventListener("submit", apply);
  form.querySelectorAll("select").forEach((select) => select.addEventListener("change", apply));
  return form;
}

function historyPage(network, query) {
  const list = h("div");
  const adding = (more) => new URLSearchParams({ ...Object.fromEntries(query), ...more });
  const exportLink = (format, text) => h("a", { class: "button", href: `api/events.${format}?${adding({ units: display.units, before: "" })}` }, text);
  const form = filterForm("history", query, [
    field("Line", choice("line", [["", "All"], ...network.lines.map((line) => [line.id, line.id])], query.get("line"))),
    field("Kind", choice("kind", [["", "All"], ...["fault", "disturbance", "external", "retracted"].map((kind) => [kind, kind])], query.get("kind"))),
  ]);
  form.append(h("span", { class: "spacer" }), exportLink("csv", "CSV"), exportLink("geojson", "GeoJSON"));
  const refresh = async () => {
    const events = await get(`api/events?${adding({ limit: HISTORY_PAGE })}`);
    const rows = events.map((event) => [
      h("a", { href: eventLink(event.id) }, clock(event.time, 23)), h("span", { class: `kind ${event.kind}` }, event.kind), event.line, event.site?.tower,
      length(event.distance_km, 3), shortLength(event.uncertainty_km), event.phases, [event.reason, ...event.flags.map(flagText)].filter(Boolean).join("; ")]);
    list.replaceChildren(h("div", {},
      rows.length ? table(["Time (UTC)", "Kind", "Line", "Tower", ">Distance", ">±", "Phases", "Notes"], rows) : empty("No event matches."),
      rows.length === HISTORY_PAGE && h("a", { class: "button", href: `#/history?${adding({ before: events.at(-1).id })}` }, "Older")));
  };
  return { element: panel("History", form, list), refresh };
}
