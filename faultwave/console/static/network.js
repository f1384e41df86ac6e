"use strict";
// The network as a map or a schematic, with faults, their intervals and sensor health.

const MOST_LABELS = 60;
// Beside an event's summary, and on a phone, more buses than this run together.
const MOST_BUSES_AROUND = 12;
const SENSOR_INSET_PX = 17;

function pointAt(line, km) {
  const route = line.route;
  const found = route.findIndex((point) => point[0] >= km);
  const index = found < 0 ? route.length - 1 : Math.max(found, 1);
  const [[kmA, xA, yA], [kmB, xB, yB]] = [route[index - 1], route[index]];
  const share = Math.min(Math.max((km - kmA) / (kmB - kmA || 1), 0), 1);
  return [xA + share * (xB - xA), yA + share * (yB - yA)];
}

const routeBetween = (line, low, high) =>
  [pointAt(line, low), ...line.route.filter(([km]) => km > low && km < high).map((point) => point.slice(1)), pointAt(line, high)];

/** The buses whose lines leave more steeply upward than downward, and would cross a name above them. */
function busesNamedBelow(network) {
  const slopes = new Map(network.buses.map((bus) => [bus.id, [0]]));
  for (const line of network.lines) {
    for (const [bus, shares] of [[line.from, [0, 0.1]], [line.to, [1, 0.9]]]) {
      const [[x, y], [nextX, nextY]] = shares.map((share) => pointAt(line, share * line.length_km));
      slopes.get(bus).push((nextY - y) / (Math.hypot(nextX - x, nextY - y) || 1));
    }
  }
  return new Set([...slopes].filter(([, all]) => Math.min(...all) + Math.max(...all) < 0).map(([bus]) => bus));
}

/** Some lines and those that touch them, where the whole network would be too dense to read. */
function around(network, lineIds) {
  const endsOf = (lines) => new Set(lines.flatMap((line) => [line.from, line.to]));
  const near = endsOf(network.lines.filter((line) => lineIds.includes(line.id)));
  if (network.buses.length <= MOST_BUSES_AROUND || !near.size) return network;
  const lines = network.lines.filter((line) => near.has(line.from) || near.has(line.to));
  const [ends, ids] = [endsOf(lines), new Set(lines.map((line) => line.id))];
  return { ...network, lines, buses: network.buses.filter((bus) => ends.has(bus.id)), sensors: network.sensors.filter((sensor) => ids.has(sensor.line)) };
}

function networkFigure(network) {
  const lines = new Map(network.lines.map((line) => [line.id, line]));
  const canvas = svg("svg", { role: "img", "aria-label": "The network" });
  const element = h("div", { class: "network" }, canvas);
  const camera = { zoom: 1, x: 0, y: 0 };
  const bounds = [1, 2].map((axis) => network.lines.reduce(
    ([low, high], line) => line.route.reduce(([a, b], point) => [Math.min(a, point[axis]), Math.max(b, point[axis])], [low, high]),
    [Infinity, -Infinity]));
  const namedBelow = busesNamedBelow(network);
  let marks = [];
  let troubles = [];

  const redraw = drawnToFit(element, (width, height) => {
    const scale = camera.zoom * Math.min((width - 130) / (bounds[0][1] - bounds[0][0] || 1), (height - 100) / (bounds[1][1] - bounds[1][0] || 1e-9));
    const place = ([x, y]) => [
      width / 2 + camera.x + scale * (x - (bounds[0][0] + bounds[0][1]) / 2),
      height / 2 - 6 + camera.y + scale * (y - (bounds[1][0] + bounds[1][1]) / 2)];
    const isShown = ([x, y]) => x > 0 && y > 0 && x < width && y < height;
    const stroke = (points, attributes, title) =>
      svg("polyline", { points: points.map(place).join(" "), ...attributes }, svg("title", {}, title));
    const buses = network.buses.map((bus) => [bus, place([bus.x, bus.y])]).filter(([, at]) => isShown(at));
    const isSparse = buses.length <= MOST_LABELS;
    const said = (id) => troubles.filter((one) => one.sensor === id).map((one) => one.text);

    const sensorMark = (sensor) => {
      const line = lines.get(sensor.line);
      const [start, stop] = [0, line.length_km].map((km) => place(pointAt(line, km)));
      const inset = line.length_km * Math.min(SENSOR_INSET_PX / Math.hypot(start[0] - stop[0], start[1] - stop[1]), 0.3);
      const [x, y] = place(pointAt(line, Math.min(Math.max(sensor.at_km, inset), line.length_km - inset)));
      const texts = said(sensor.id);
      if (!isShown([x, y]) || !(isSparse || texts.length)) return null;
      const title = svg("title", {}, texts.join("\n") || `${sensor.id}: no trouble reported`);
      return texts.length
        ? svg("path", { class: "sensor troubled", d: `M${x} ${y - 8}l8 14h-16z` }, title)
        : svg("circle", { class: "sensor", cx: x, cy: y, r: 3.5 }, title);
    };

    const faultMark = (mark) => {
      const line = lines.get(mark.line);
      const [low, high] = mark.distance_km == null ? [0, line.length_km] : [-1, 1].map((side) => mark.distance_km + side * mark.uncertainty_km);
      const [x, y] = place(pointAt(line, mark.distance_km ?? line.length_km / 2));
      return svg(mark.href ? "a" : "g", { href: mark.href, class: `mark ${mark.tone}` },
        stroke(routeBetween(line, low, high), { class: "interval" }, mark.title),
        mark.distance_km != null && svg("path", { d: `M${x} ${y - 9}l9 9l-9 9l-9 -9z` }, svg("title", {}, mark.title)),
        mark.label && svg("text", { x, y: y - 15 }, mark.label));
    };

    canvas.replaceChildren(svg("g", {},
      network.lines.map((line) => line.sections.map((section) =>
        stroke(routeBetween(line, section.start_km, section.start_km + section.length_km), { class: `line ${section.medium}` }, `${line.id}, ${section.medium}`))),
      network.sensors.map(sensorMark),
      buses.map(([bus, [x, y]]) => [
        svg("rect", { class: "bus", x: x - (isSparse ? 6 : 2), y: y - (isSparse ? 6 : 2), width: isSparse ? 12 : 4, height: isSparse ? 12 : 4 }, svg("title", {}, bus.id)),
        isSparse && svg("text", { class: "bus-name", x, y: y + (namedBelow.has(bus.id) ? 23 : -15) }, bus.id)]),
      marks.filter((mark) => lines.has(mark.line)).reverse().map(faultMark)));
  });

  const zoomBy = (factor, x = 0, y = 0) => {
    const zoom = Math.min(Math.max(camera.zoom * factor, 0.02), 5000);
    const change = zoom / camera.zoom;
    Object.assign(camera, { zoom, x: x + (camera.x - x) * change, y: y + (camera.y - y) * change });
    redraw();
  };
  element.addEventListener("wheel", (wheel) => {
    if (!wheel.ctrlKey) return;
    wheel.preventDefault();
    const box = element.getBoundingClientRect();
    zoomBy(wheel.deltaY < 0 ? 1.3 : 1 / 1.3, wheel.clientX - box.left - box.width / 2, wheel.clientY - box.top - box.height / 2);
  });
  element.addEventListener("pointermove", (moved) => {
    if (moved.buttons !== 1 || moved.target.closest("a, button")) return;
    camera.x += moved.movementX;
    camera.y += moved.movementY;
    redraw();
  });
  element.append(
    h("div", { class: "zoom" },
      h("button", { "aria-label": "Zoom in", onclick: () => zoomBy(1.6) }, "+"),
      h("button", { "aria-label": "Zoom out", onclick: () => zoomBy(1 / 1.6) }, "−"),
      h("button", { onclick: () => { Object.assign(camera, { zoom: 1, x: 0, y: 0 }); redraw(); } }, "Fit")),
    h("p", { class: "legend" }, `${network.is_map ? "Map, north up" : "Schematic"}   ● sensor   ▲ sensor in trouble   ◆ event   ┅ cable`));

  return { element, show(newMarks, newTroubles) { [marks, troubles] = [newMarks, newTroubles]; redraw(); } };
}
