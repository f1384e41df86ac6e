"use strict";
// Past events, filtered by line, time and kind. The filter lives in the address, so it can be shared.

const HISTORY_PAGE = 100;

/** A time for a `datetime-local` field, which knows no zone, and back. */
const toField = (text) => (text && !Number.isNaN(Date.parse(text)) ? clockOf(Date.parse(text)).slice(0, 16).replace(" ", "T") : null);
const fromField = (value) => (display.zone === "local" ? `${new Date(value).toISOString().slice(0, 19)}Z` : `${value}:00Z`);

/** A form whose every change goes to the address of `page`. */
function filterForm(page, query, fields) {
  const times = [["from", "From"], ["to", "Until"]].map(([name, label]) =>
    field(`${label} (${zoneLabel()})`, h("input", { name, type: "datetime-local", value: toField(query.get(name)) })));
  const form = h("form", { class: "fields filter", "aria-label": "Filter" }, fields, times, h("button", {}, "Show"));
  const apply = (cause) => {
    cause.preventDefault();
    const entries = [...new FormData(form)].filter(([, value]) => value).map(([name, value]) => [name, ["from", "to"].includes(name) ? fromField(value) : value]);
    location.hash = `#/${page}?${new URLSearchParams(entries)}`;
  };
  form.addEventListener("submit", apply);
  form.querySelectorAll("select").forEach((select) => select.addEventListener("change", apply));
  return form;
}

/** On a phone each row is a card, headed by its tower and distance. */
function eventsTable(events) {
  const rows = events.map((event) => [
    h("a", { href: eventLink(event.id) }, clock(event.time, 23)), h("span", { class: `kind ${event.kind}` }, event.kind), event.line, event.site?.tower,
    event.distance_km == null ? null : length(event.distance_km, 3), event.uncertainty_km == null ? null : shortLength(event.uncertainty_km), event.site?.from_bus, event.phases,
    [event.kind === "fault" && event.medium === "cable" && "In cable", (event.follows || event.reclose === "failed") && "Permanent", event.reason, ...event.flags.map(flagText)].filter(Boolean).join("; ")]);
  return h("div", { class: "events" }, cardTable([`Time (${zoneLabel()})`, "Kind", "Line", "Tower", ">Distance", ">±", "From", "Phases", "Notes"], rows));
}

const noSuchLine = (network, id) => id && !network.lines.some((line) => line.id === id) && h("p", { class: "error" }, `The grid has no line “${id}”.`);

function historyPage(network, query) {
  const list = h("div");
  const adding = (more) => new URLSearchParams({ ...Object.fromEntries(query), ...more });
  const exportLink = (format, text) => h("a", { class: "button", href: `api/events.${format}?${adding({ units: display.units, before: "" })}` }, text);
  const form = filterForm("history", query, [
    linePicker(network, query.get("line"), () => form.requestSubmit(), "All"),
    field("Kind", choice("kind", [["", "All"], ...["fault", "disturbance", "external", "retracted"].map((kind) => [kind, kind])], query.get("kind"))),
  ]);
  form.append(h("span", { class: "spacer" }), exportLink("csv", "CSV"), exportLink("geojson", "GeoJSON"));
  const refresh = async () => {
    const events = await get(`api/events?${adding({ limit: HISTORY_PAGE })}`);
    list.replaceChildren(h("div", {},
      events.length ? eventsTable(events) : empty("No event matches."),
      events.length === HISTORY_PAGE && h("a", { class: "button", href: `#/history?${adding({ before: events.at(-1).id })}` }, "Older")));
  };
  return { element: panel("History", form, noSuchLine(network, query.get("line")), list), refresh };
}
