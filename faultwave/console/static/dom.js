"use strict";
// Builds pages. Every string becomes a text node, so no name or note is ever read as markup.

const KM_PER_UNIT = { km: 1, mi: 1.609344 };
const display = { units: "km", zone: "utc" };

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element.addEventListener(name.slice(2), value);
    else if (value != null && value !== false) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...children.flat(Infinity).filter((child) => child != null && child !== false));
  return element;
}

const h = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const panel = (title, ...children) => h("section", { class: "panel" }, h("h2", {}, title), children);
const empty = (text) => h("p", { class: "muted" }, text);
const eventLink = (id) => `#/event/${encodeURIComponent(id)}`;
const words = (name) => name.replaceAll("_", " ");
const inUnits = (km) => km / KM_PER_UNIT[display.units];
const length = (km, digits = 2) => (km == null ? "–" : `${inUnits(km).toFixed(digits)} ${display.units}`);

/** For headings. The local zone goes by its name, which holds in summer and winter alike. */
const zoneLabel = (zone = display.zone) => (zone === "local" ? Intl.DateTimeFormat().resolvedOptions().timeZone ?? "local time" : "UTC");

/** A UTC time in the chosen zone, cut to `digits` characters. A local time ends in its offset: one hour a year comes twice. */
function clock(iso, digits = 19) {
  const cut = (text) => text.slice(0, digits).replace("T", " ").replace("Z", "");
  if (display.zone !== "local") return cut(iso);
  const second = new Date(`${iso.slice(0, 19)}Z`);
  const aheadMin = -Math.round(second.getTimezoneOffset());
  const shifted = new Date(second.getTime() + aheadMin * 60_000).toISOString().slice(0, 19);
  const offset = new Date(Math.abs(aheadMin) * 60_000).toISOString().slice(11, 16);
  return `${cut(shifted + iso.slice(19))} ${aheadMin < 0 ? "-" : "+"}${offset}`;
}

/** For a time that stands under no heading. */
const zonedClock = (iso) => (display.zone === "local" ? clock(iso) : `${clock(iso)} UTC`);
const clockOf = (ms) => clock(new Date(ms).toISOString());

function shortLength(km) {
  if (km == null) return "–";
  if (Math.abs(km) >= 1) return length(km);
  return display.units === "km" ? `${Math.round(km * 1000)} m` : `${Math.round(km / 0.0003048)} ft`;
}

/** Headers that start with ">" are for numbers. */
function table(headers, rows) {
  const side = (index) => ({ class: headers[index].startsWith(">") ? "number" : null });
  return h("div", { class: "scroll" }, h("table", {},
    h("thead", {}, h("tr", {}, headers.map((text, index) => h("th", side(index), text.replace(/^>/, ""))))),
    h("tbody", {}, rows.map((row) => h("tr", {}, row.map((cell, index) => h("td", side(index), cell ?? "–")))))));
}

/** About `count` round numbers between two others. */
function ticks(low, high, count) {
  const rough = (high - low) / count;
  if (!(rough > 0)) return [];
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((factor) => factor * power >= rough * 0.999);
  const found = [];
  for (let index = Math.ceil(low / step); index * step <= high; index++) found.push(+(index * step).toPrecision(12));
  return found;
}

/** Calls `draw(width, height)` whenever the element has a new size, and returns a way to call it again. */
function drawnToFit(element, draw) {
  const redraw = () => element.clientWidth && draw(element.clientWidth, element.clientHeight);
  new ResizeObserver(redraw).observe(element);
  return redraw;
}
