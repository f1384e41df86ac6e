"use strict";
// Faults and disturbances counted along a line. A failing insulator shows as a growing bar.

function countsFigure(line, counts, tower) {
  const canvas = svg("svg", { role: "img", "aria-label": `Events along ${line.id}` });
  const element = h("div", { class: "counts" }, canvas);
  const most = Math.max(4, ...counts.fault.map((faults, bin) => faults + counts.disturbance[bin]));
  drawnToFit(element, (width, height) => {
    const [left, right, top, bottom] = [50, width - 36, 12, height - 46];
    const x = (km) => left + (right - left) * km / line.length_km;
    const y = (count) => bottom - (bottom - top) * count / most;
    const bar = (kind, bin, below) => counts[kind][bin] > 0 &&
      svg("rect", { class: `bar ${kind}`, x: x(bin * counts.bin_km), width: Math.max(x(counts.bin_km) - left - 1, 3), y: y(below + counts[kind][bin]), height: y(0) - y(counts[kind][bin]) },
        svg("title", {}, `${kind} × ${counts[kind][bin]} near ${length((bin + 0.5) * counts.bin_km)}`));
    canvas.replaceChildren(svg("g", {},
      line.sections.filter((section) => section.medium === "cable").map((section) =>
        svg("rect", { class: "cable-band", x: x(section.start_km), width: x(section.length_km) - left, y: top, height: bottom - top })),
      ticks(0, most, 4).filter(Number.isInteger).map((count) => [svg("line", { class: "rule", x1: left, x2: right, y1: y(count), y2: y(count) }), svg("text", { class: "tick end", x: left - 8, y: y(count) + 4 }, count)]),
      ticks(0, inUnits(line.length_km), width / 110).map((value) => svg("text", { class: "tick", x: x(value * KM_PER_UNIT[display.units]), y: bottom + 18 }, `${value} ${display.units}`)),
      [[left, line.from], [right, line.to]].map(([at, bus]) => svg("text", { class: "bus-name", x: at, y: bottom + 38 }, bus)),
      tower && [svg("line", { class: "fault-rule", x1: x(tower.km), x2: x(tower.km), y1: top, y2: bottom }), svg("text", { class: "bus-name", x: x(tower.km), y: top }, tower.id)],
      counts.fault.map((faults, bin) => [bar("fault", bin, 0), bar("disturbance", bin, faults)])));
  });
  return element;
}

const lineLink = (line, more) => `#/lines?${new URLSearchParams({ line, ...more })}`;

function substationPage(network, bus) {
  const lines = network.lines.filter((line) => line.from === bus || line.to === bus);
  const map = networkFigure(around(network, lines.map((line) => line.id)));
  const list = lines.length
    ? table(["Line", "To", ">Length", ""], lines.map((line) => [h("a", { href: lineLink(line.id) }, line.id), line.from === bus ? line.to : line.from,
      length(line.length_km, 1), h("a", { href: `#/history?${new URLSearchParams({ line: line.id })}` }, "History")]))
    : h("p", { class: "error" }, "The grid has no such substation.");
  return {
    element: h("div", { class: "columns" }, panel("Substation", h("h1", {}, bus), list), h("section", { class: "panel" }, map.element)),
    refresh: async () => map.show([], await get("api/health")),
  };
}

const towerPanel = (line, tower) => panel(`On ${line.id}`,
  h("h1", {}, `Tower ${tower.id}`, h("small", {}, `${length(tower.km, 3)} from ${line.from}, ${length(line.length_km - tower.km, 3)} from ${line.to}`)),
  h("p", { class: "actions" }, geoLink(tower.position, `Navigate to ${tower.id}`, "button")),
  h("h2", {}, "Events in the spans beside it"),
  tower.events.length ? eventsTable(tower.events) : empty("None among the line's latest events."));

function linesPage(network, query) {
  if (query.has("substation")) return substationPage(network, query.get("substation"));
  const line = query.get("line") ? network.lines.find((one) => one.id === query.get("line")) : network.lines[0];
  const [above, body] = [h("div"), h("div")];
  const form = filterForm("lines", query, linePicker(network, line?.id ?? query.get("line"), () => form.requestSubmit()));
  const refresh = async () => {
    if (!line) return;
    const [counts, tower] = await Promise.all([
      get(`api/counts?${new URLSearchParams({ ...Object.fromEntries(query), line: line.id })}`), query.has("tower") && get(`api/tower?${query}`)]);
    above.replaceChildren(tower ? towerPanel(line, tower) : "");
    const total = (kind) => h("span", { class: `kind ${kind}` }, `${kind}s: ${counts[kind].reduce((sum, count) => sum + count, 0)}`);
    body.replaceChildren(h("div", {},
      h("p", { class: "tools" }, total("fault"), total("disturbance"), h("span", { class: "muted" }, `in steps of ${shortLength(counts.bin_km)}`),
        h("a", { href: `#/history?${new URLSearchParams({ ...Object.fromEntries(query), line: line.id })}` }, "List them")),
      countsFigure(line, counts, tower),
      h("h2", {}, "Places with three events or more"),
      counts.hot_spots.length
        ? table(["Nearest tower", ">Distance", ">Faults", ">Disturbances"], counts.hot_spots.map((spot) => [spot.tower && h("a", { href: lineLink(line.id, { tower: spot.tower }) }, spot.tower), length(spot.km), spot.fault, spot.disturbance]))
        : empty("None in this period.")));
  };
  return { element: h("div", {}, above, panel("Events along a line", form, noSuchLine(network, query.get("line")), body)), refresh };
}
