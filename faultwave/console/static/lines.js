"use strict";
// Faults and disturbances counted along a line. A failing insulator shows as a growing bar.

function countsFigure(line, counts) {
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
      counts.fault.map((faults, bin) => [bar("fault", bin, 0), bar("disturbance", bin, faults)])));
  });
  return element;
}

function linesPage(network, query) {
  const line = network.lines.find((one) => one.id === query.get("line")) ?? network.lines[0];
  const body = h("div");
  const form = filterForm("lines", query, field("Line", choice("line", network.lines.map((one) => [one.id, one.id]), line.id)));
  const refresh = async () => {
    const counts = await get(`api/counts?${new URLSearchParams({ ...Object.fromEntries(query), line: line.id })}`);
    const total = (kind) => h("span", { class: `kind ${kind}` }, `${kind}s: ${counts[kind].reduce((sum, count) => sum + count, 0)}`);
    body.replaceChildren(h("div", {},
      h("p", { class: "tools" }, total("fault"), total("disturbance"), h("span", { class: "muted" }, `in steps of ${shortLength(counts.bin_km)}`),
        h("a", { href: `#/history?${new URLSearchParams({ ...Object.fromEntries(query), line: line.id })}` }, "List them")),
      countsFigure(line, counts),
      h("h2", {}, "Places with three events or more"),
      counts.hot_spots.length
        ? table(["Nearest tower", ">Distance", ">Faults", ">Disturbances"], counts.hot_spots.map((spot) => [spot.tower, length(spot.km), spot.fault, spot.disturbance]))
        : empty("None in this period.")));
  };
  return { element: panel("Events along a line", form, body), refresh };
}
