"use strict";
// The methods' 95 % intervals side by side, along the stretch of line that they cover.

const ESTIMATE_ROW_PX = 26;
const ESTIMATE_AXIS_PX = 28;

function estimatesFigure(event, network) {
  const line = network.lines.find((one) => one.id === event.line);
  const estimates = event.estimates.filter((one) => one.line === event.line);
  if (!line || event.distance_km == null || !estimates.some((one) => one.method.startsWith("impedance"))) return null;
  const rows = [event, ...estimates];
  const ends = (row) => [-1, 1].map((side) => Math.min(Math.max(row.distance_km + side * row.uncertainty_km, 0), line.length_km));
  const [low, high] = [Math.min(...rows.flatMap(ends)), Math.max(...rows.flatMap(ends))];
  const bottom = rows.length * ESTIMATE_ROW_PX;
  const canvas = svg("svg", { role: "img", "aria-label": "The estimates side by side", width: "100%", height: bottom + ESTIMATE_AXIS_PX });
  const element = h("div", { class: "estimates" }, canvas);
  drawnToFit(element, (width) => {
    const [left, right] = [175, width - 24];
    const x = (km) => left + (right - left) * (km - low) / (high - low || 1);
    const bar = (row, index) => {
      const [y, [from, to]] = [(index + 0.5) * ESTIMATE_ROW_PX, ends(row)];
      return svg("g", { class: index ? "estimate" : "estimate answer" },
        svg("title", {}, placeText(row)),
        svg("text", { class: "tick end", x: left - 12, y: y + 4 }, index ? methodText(row.method) : "answer"),
        svg("line", { x1: x(from), x2: x(to), y1: y, y2: y }),
        svg("circle", { cx: x(row.distance_km), cy: y, r: 4 }));
    };
    canvas.replaceChildren(svg("g", {},
      ticks(inUnits(low), inUnits(high), (right - left) / 70).map((value) => {
        const at = x(value * KM_PER_UNIT[display.units]);
        return [svg("line", { class: "rule", x1: at, x2: at, y1: 0, y2: bottom }), svg("text", { class: "tick", x: at, y: bottom + 16 }, `${value} ${display.units}`)];
      }),
      rows.map(bar)));
  });
  return element;
}
