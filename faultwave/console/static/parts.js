"use strict";
// Tables and links that the pages and the report share.

const FIRST_ROWS = 8;

/** A table whose rows become cards on a phone, where its last columns would lie off the screen. */
function cardTable(headers, rows) {
  const element = table(headers, rows);
  element.classList.add("cards");
  element.querySelectorAll("td").forEach((cell) => {
    cell.dataset.label = headers[cell.cellIndex].replace(/^>/, "");
    cell.classList.toggle("blank", ["", "–"].includes(cell.textContent));
  });
  return element;
}

/** Its first rows, and the rest on demand. */
function longTable(headers, items, rowOf) {
  const element = h("div", { class: "long", tabindex: -1 }, table(headers, items.slice(0, FIRST_ROWS).map(rowOf)));
  const showAll = () => {
    element.replaceChildren(table(headers, items.map(rowOf)));
    element.focus({ preventScroll: true });
  };
  return fill(element, {}, [items.length > FIRST_ROWS && h("button", { class: "show-all", onclick: showAll }, `Show all ${items.length} rows`)]);
}

/** Opens a phone's map at `[latitude, longitude]`. Android drops a pin only for `q`. */
function geoLink(position, text, style) {
  const place = position?.map((degrees) => degrees.toFixed(6)).join(",");
  return place && h("a", { class: style, href: `geo:${place}?q=${place}` }, text);
}
