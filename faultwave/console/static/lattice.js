"use strict";
// The Bewley lattice: the paths that the answer predicts, under the fronts that the sensors saw.

const LATTICE_TRAVELS = 2.6;
const FAINTEST_RAY = 0.06;
const MOST_RAYS = 300;

function travelTo(line, km) {
  return line.sections.reduce((sum, section) =>
    sum + section.travel_us * Math.min(Math.max((km - section.start_km) / section.length_km, 0), 1), 0);
}

/** Sizes only set how dark a ray is drawn, so rough shares serve. */
function latticeRays(line, faultKm, untilUs) {
  const joints = line.sections.filter((section, index) => index && section.medium !== line.sections[index - 1].medium);
  const stops = [
    { km: 0, back: 0.6, on: 0 }, { km: line.length_km, back: 0.6, on: 0 }, { km: faultKm, back: 0.55, on: 0.55, isFault: true },
    ...joints.map((section) => ({ km: section.start_km, back: 0.7, on: 0.6 })),
  ].sort((a, b) => a.km - b.km);
  const start = stops.findIndex((stop) => stop.isFault);
  const waves = [-1, 1].map((heading) => ({ at: start, heading, us: 0, size: 1 }));
  const rays = [];
  while (waves.length && rays.length < MOST_RAYS) {
    const { at, heading, us, size } = waves.shift();
    const [from, to] = [stops[at], stops[at + heading]];
    if (!to || size < FAINTEST_RAY || us > untilUs) continue;
    const later = us + Math.abs(travelTo(line, to.km) - travelTo(line, from.km));
    rays.push({ fromKm: from.km, toKm: to.km, us, later, size });
    waves.push({ at: at + heading, heading: -heading, us: later, size: size * to.back }, { at: at + heading, heading, us: later, size: size * to.on });
  }
  return rays;
}

function latticeFigure(view, network) {
  const event = view.event;
  const line = network.lines.find((one) => one.id === event.line);
  if (!line || event.distance_km == null || event.method === "dc_loop") return empty("This event has no travelling-wave place to draw a lattice for.");
  if (event.follows) return empty("The first waves came from the closing breaker, so a lattice drawn from the fault would not fit them.");
  const untilUs = LATTICE_TRAVELS * travelTo(line, line.length_km);
  const onLine = network.sensors.filter((sensor) => sensor.line === line.id);
  const canvas = svg("svg", { role: "img", "aria-label": "Bewley lattice diagram" });
  const element = h("div", { class: "lattice" }, canvas);
  drawnToFit(element, (width, height) => {
    const [left, right, top, bottom] = [74, width - 36, 28, height - 30];
    const x = (km) => left + (right - left) * km / line.length_km;
    const y = (us) => top + (bottom - top) * us / untilUs;
    const ray = ({ fromKm, toKm, us, later, size }) => {
      const shown = later > untilUs ? (untilUs - us) / (later - us) : 1;
      return svg("line", { class: "ray", x1: x(fromKm), y1: y(us), x2: x(fromKm + shown * (toKm - fromKm)), y2: y(Math.min(later, untilUs)), opacity: Math.sqrt(size) });
    };
    const seenAt = (sensor) => {
      const fronts = view.sensors.find((one) => one.id === sensor.id)?.fronts ?? [];
      const largest = Math.max(...fronts.map((front) => front.amplitude ?? 1));
      return fronts.filter((front) => front.us >= 0 && front.us <= untilUs && (front.amplitude ?? 1) > 0.03 * largest).map((front) =>
        svg("circle", { class: `front ${front.polarity * fronts[0].polarity < 0 ? "unlike" : "like"}`, cx: x(sensor.at_km), cy: y(front.us), r: 2.5 + 5 * Math.sqrt((front.amplitude ?? 0.3) / largest) },
          svg("title", {}, `${sensor.id}: ${front.us.toFixed(2)} µs`)));
    };
    canvas.replaceChildren(svg("g", {},
      line.sections.filter((section) => section.medium === "cable").map((section) =>
        svg("rect", { class: "cable-band", x: x(section.start_km), width: x(section.length_km) - left, y: top, height: bottom - top })),
      ticks(0, untilUs, 6).map((us) => [svg("line", { class: "rule", x1: left, x2: right, y1: y(us), y2: y(us) }), svg("text", { class: "tick end", x: left - 14, y: y(us) + 4 }, `${us} µs`)]),
      ticks(0, inUnits(line.length_km), 6).map((value) => svg("text", { class: "tick", x: x(value * KM_PER_UNIT[display.units]), y: bottom + 20 }, `${value} ${display.units}`)),
      [[0, line.from], [line.length_km, line.to]].map(([km, bus]) => [svg("line", { class: "axis", x1: x(km), x2: x(km), y1: top, y2: bottom }), svg("text", { class: "bus-name", x: x(km), y: top - 12 }, bus)]),
      svg("line", { class: "fault-rule", x1: x(event.distance_km), x2: x(event.distance_km), y1: top, y2: bottom }),
      latticeRays(line, event.distance_km, untilUs).map(ray),
      onLine.map(seenAt)));
  });
  return [element, empty("Lines are the predicted paths. Circles are the fronts seen: filled if like the first in sign, hollow if opposite.")];
}
