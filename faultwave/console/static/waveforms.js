"use strict";
// The sensors' captures with their fronts marked: the faulted line's at once, and the others on demand.

const MORE_SENSORS = 8;
// Their captures' names go in one address, which must stay short.
const SENSORS_A_REQUEST = 16;

/** Fronts last microseconds and oscillograms cycles, so each kind has its own axis. It opens to suit `sensors`. */
function capturesFigure(view, sensors, onPick) {
  const hasFronts = !sensors[0].is_oscillogram;
  const runs = sensors.flatMap((sensor) => plotsOf([sensor])[0].runs);
  const isWhole = !hasFronts || view.event.method === "dc_loop" || view.event.distance_km == null;
  const opening = isWhole ? [Math.min(...runs.map((run) => run.start_us)), Math.max(...runs.map((run) => run.end_us))] : [0, 0];
  const widenTo = (sensor) => {
    const reach = Math.max(opening[1], 1.6 * sensor.first_us, 150 * sensor.step_us);
    if (!isWhole) Object.assign(opening, [-0.08 * reach, reach]);
  };
  sensors.forEach(widenTo);
  const figure = sharedAxis(opening);
  const add = (sensor) => {
    for (const plot of plotsOf([sensor])) {
      figure.add({ ...plot, owner: sensor, fronts: sensor.fronts, levelUs: hasFronts ? sensor.first_us : null }, sensor.id, [
        h("span", { class: "muted" }, hasFronts ? `first front ${sensor.first_us.toFixed(2)} µs${sensor.used ? "" : ", time not used"}` : "oscillogram, no front"),
        hasFronts && h("button", { class: "quiet", onclick: () => figure.show(sensor.first_us - 15 * sensor.step_us, sensor.first_us + 25 * sensor.step_us) }, "Zoom to front"),
      ], onPick && hasFronts && ((us) => onPick(sensor, us)));
    }
    // A far sensor's front must not fall off an axis that nobody has zoomed.
    const isAsOpened = Math.abs(figure.axis.high - opening[1]) + Math.abs(figure.axis.low - opening[0]) < 1e-6;
    widenTo(sensor);
    if (isAsOpened) [figure.axis.low, figure.axis.high] = opening;
  };
  const showChange = (changed) => { figure.axis.showsChange = changed.target.checked; figure.redrawAll(); };
  const element = h("div", { class: "waveforms" },
    h("div", { class: "tools" }, figure.zoomButtons,
      hasFronts && figure.button("First fronts", opening),
      figure.button("Whole capture", figure.whole),
      hasFronts && h("label", { class: "inline" }, h("input", { type: "checkbox", checked: true, onchange: showChange }), "Change since the front"),
      h("span", { class: "spacer" }),
      h("span", { class: "muted" }, `Time since the event. Drag to zoom${onPick && hasFronts ? ", or click to move a front" : ""}.`)),
    figure.element);
  return { element, add, redraw: figure.redrawAll };
}

/**
 * A report holds every sensor's samples, and the console gets them by `fetchSensors`. `onPick(sensor, us)` hears of
 * a click on a plot. `opened` keeps the captures that were asked for, for when the page is drawn anew.
 */
function waveformsPanel(view, { onPick, onDrawn, fetchSensors, opened = new Set() }) {
  const inIncident = new Set(view.incident?.sensors.map((sensor) => sensor.id));
  const isWanted = (sensor) => !(sensor.is_oscillogram && inIncident.has(sensor.id));
  const leading = view.sensors.slice(0, view.leading_sensors).filter(isWanted);
  let waiting = view.sensors.slice(view.leading_sensors).filter(isWanted);
  if (!leading.length && !waiting.length) return !view.incident && panel("Waveforms", empty("This event has no arrivals."));

  const [body, note, error] = [h("div"), h("p", { class: "muted", hidden: true }), h("span", { class: "error", role: "alert" })];
  const [figures, lacking] = [new Map(), []];
  const draw = (sensors) => {
    for (const sensor of sensors) {
      onDrawn?.(sensor);
      if (!sensor.channels.length) { lacking.push(sensor.id); continue; }
      const kind = sensor.is_oscillogram;
      if (!figures.has(kind)) {
        figures.set(kind, capturesFigure(view, sensors.filter((other) => other.channels.length && other.is_oscillogram === kind), onPick));
        body.append(figures.get(kind).element);
      }
      figures.get(kind).add(sensor);
    }
    figures.forEach((figure) => figure.redraw());
    Object.assign(note, { textContent: `No waveform is stored for ${lacking.join(", ")}.`, hidden: !lacking.length });
  };

  const open = async (asked) => {
    const take = (sensors) => { waiting = waiting.filter((sensor) => !sensors.includes(sensor)); offer(); };
    take(asked);
    error.textContent = "";
    for (let at = 0; at < asked.length; at += SENSORS_A_REQUEST) {
      const some = asked.slice(at, at + SENSORS_A_REQUEST);
      try {
        draw(fetchSensors ? await fetchSensors(some.map((sensor) => sensor.capture)) : some);
      } catch (failure) {
        [waiting, error.textContent] = [[...asked.slice(at), ...waiting], failure.message];
        return offer();
      }
      some.forEach((sensor) => opened.add(sensor.capture));
    }
  };
  const named = () => waiting.filter((sensor) => sensor.id.toLowerCase().includes(filter.value.trim().toLowerCase()));
  const filter = h("input", { type: "search", placeholder: "Sensor", "aria-label": "Other sensors, by name", oninput: () => offer(), onkeydown: (key) => key.key === "Enter" && next.click() });
  const next = h("button", { onclick: () => open(named().slice(0, MORE_SENSORS)) });
  const all = h("button", { class: "show-all", onclick: () => open(waiting) });
  const more = h("div", { class: "tools more" }, filter, next, all, error);
  const offer = () => {
    const count = named().length;
    more.hidden = !waiting.length;
    filter.hidden = next.hidden = waiting.length <= MORE_SENSORS && !filter.value;
    next.textContent = count ? `Show ${Math.min(count, MORE_SENSORS)} more` : "No other sensor matches";
    all.textContent = waiting.length === 1 ? "Show the other sensor" : `Show all ${waiting.length} other sensors`;
  };
  draw(leading);
  open(waiting.filter((sensor) => opened.has(sensor.capture)));
  return panel("Waveforms", body, note, more);
}
