"use strict";
// Every sensor's capture on one zoomable time axis, with its fronts marked.

const PLOT_MARGINS = { left: 64, right: 12, top: 18, bottom: 22 };
const NARROWEST_US = 1;
const LONGEST_IN_US = 20000;
const LEAST_DRAG_PX = 5;

function decodeChannel(channel) {
  const bytes = Uint8Array.from(atob(channel.samples), (char) => char.charCodeAt(0));
  const raw = channel.type === "<i2" ? new Int16Array(bytes.buffer) : new Float32Array(bytes.buffer);
  return { role: channel.role, values: Float64Array.from(raw, (count) => count * channel.scale + channel.offset) };
}

/** Amperes and volts get a plot each. */
function channelGroups(sensor) {
  const groups = new Map();
  for (const channel of sensor.channels.map(decodeChannel)) {
    const unit = { i: "A", v: "V" }[channel.role[0]] ?? "";
    groups.set(unit, [...(groups.get(unit) ?? []), channel]);
  }
  return [...groups];
}

function drawPlot(canvas, width, height, sensor, unit, channels, axis) {
  const style = getComputedStyle(canvas);
  const colour = (name) => style.getPropertyValue(`--${name}`);
  const [left, right, top, bottom] = [PLOT_MARGINS.left, width - PLOT_MARGINS.right, PLOT_MARGINS.top, height - PLOT_MARGINS.bottom];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const count = channels[0].values.length;
  const indexAt = (us) => Math.min(Math.max(Math.round((us - sensor.start_us) / sensor.step_us), 0), count - 1);
  const [first, last] = [Math.max(indexAt(axis.low) - 1, 0), Math.min(indexAt(axis.high) + 1, count - 1)];
  const levels = channels.map(({ values }) => (axis.showsChange && !sensor.is_oscillogram ? values[Math.max(indexAt(sensor.first_us) - 30, 0)] : 0));
  let [least, most] = [Infinity, -Infinity];
  channels.forEach(({ values }, row) => {
    for (let index = first; index <= last; index++) [least, most] = [Math.min(least, values[index] - levels[row]), Math.max(most, values[index] - levels[row])];
  });
  const room = (most - least) * 0.08 || 1;
  const x = (us) => left + (right - left) * (us - axis.low) / (axis.high - axis.low);
  const y = (value) => bottom - (bottom - top) * (value - least + room) / (most - least + 2 * room);
  const rule = (x1, y1, x2, y2) => { pen.beginPath(); pen.moveTo(x1, y1); pen.lineTo(x2, y2); pen.stroke(); };

  Object.assign(pen, { font: `11px ${style.fontFamily}`, fillStyle: colour("muted"), strokeStyle: colour("rule"), textAlign: "right" });
  const isLarge = Math.max(-least, most) >= 2000;
  for (const value of ticks(least - room, most + room, 4)) {
    rule(left, y(value), right, y(value));
    pen.fillText(isLarge ? `${value / 1000} k${unit}` : `${value} ${unit}`, left - 6, y(value) + 4);
  }
  pen.textAlign = "center";
  for (const us of ticks(axis.low, axis.high, width / 110)) if (x(us) < right - 20) pen.fillText(axis.high - axis.low > LONGEST_IN_US ? `${us / 1000} ms` : `${us} µs`, x(us), bottom + 16);

  pen.beginPath();
  pen.rect(left, 0, right - left, bottom);
  pen.clip();
  const largest = Math.max(...sensor.fronts.map((front) => front.amplitude ?? 1));
  let labelledTo = -Infinity;
  sensor.fronts.forEach((front, index) => {
    const isFaint = index > 0 && (front.amplitude ?? 1) < 0.05 * largest;
    Object.assign(pen, { strokeStyle: colour(index ? "muted" : "ink"), fillStyle: colour(index ? "muted" : "ink") });
    pen.setLineDash(index ? [2, 3] : []);
    rule(x(front.us), top - 3, x(front.us), isFaint ? top + 4 : bottom);
    if (!isFaint && x(front.us) > labelledTo + 16) pen.fillText(index + 1, (labelledTo = x(front.us)), top - 6);
  });
  pen.setLineDash([]);
  pen.lineWidth = 1.3;
  channels.forEach(({ values }, row) => {
    pen.strokeStyle = pen.fillStyle = colour(`trace-${row % 4}`);
    const point = (index) => [x(sensor.start_us + index * sensor.step_us), y(values[index] - levels[row])];
    pen.beginPath();
    for (let index = first; index <= last; index++) pen.lineTo(...point(index));
    pen.stroke();
    if (last - first < (right - left) / 8) for (let index = first; index <= last; index++) pen.fillRect(...point(index).map((at) => at - 1.5), 3, 3);
  });
  if (axis.marked?.sensor === sensor) {
    pen.strokeStyle = colour("accent");
    rule(x(axis.marked.us), 0, x(axis.marked.us), bottom);
  }
  if (axis.band) {
    Object.assign(pen, { fillStyle: colour("accent"), globalAlpha: 0.15 });
    pen.fillRect(x(axis.band[0]), 0, x(axis.band[1]) - x(axis.band[0]), bottom);
  }
}

/** `onPick(sensor, us)` hears of a click on a plot. Fronts last microseconds and oscillograms cycles, so each kind has its own axis. */
function waveformFigures(view, onPick) {
  const sensors = view.sensors.filter((sensor) => sensor.channels.length);
  const lacking = view.sensors.filter((sensor) => !sensor.channels.length).map((sensor) => sensor.id);
  const note = lacking.length > 0 && empty(`No waveform is stored for ${lacking.join(", ")}.`);
  if (!sensors.length) return note || empty("This event has no arrivals.");
  const kinds = [false, true].map((kind) => sensors.filter((sensor) => sensor.is_oscillogram === kind)).filter((kind) => kind.length);
  return [kinds.map((kind) => waveformFigure(view, kind, onPick)), note];
}

function waveformFigure(view, sensors, onPick) {
  const hasFronts = !sensors[0].is_oscillogram;
  const groups = sensors.map(channelGroups);
  const whole = [
    Math.min(...sensors.map((sensor) => sensor.start_us)),
    Math.max(...sensors.map((sensor, index) => sensor.start_us + groups[index][0][1][0].values.length * sensor.step_us))];
  const firsts = sensors.map((sensor) => sensor.first_us);
  const reach = Math.max(1.6 * Math.max(...firsts), 150 * sensors[0].step_us);
  const opening = !hasFronts || view.event.method === "dc_loop" || view.event.distance_km == null ? whole : [-0.08 * reach, reach];
  const axis = { low: opening[0], high: opening[1], showsChange: true, band: null, marked: null };
  const redraws = [];
  const redrawAll = () => redraws.forEach((redraw) => redraw());
  const show = (low, high) => {
    const span = Math.min(Math.max(high - low, NARROWEST_US), 2 * (whole[1] - whole[0]));
    Object.assign(axis, { low: (low + high - span) / 2, high: (low + high + span) / 2, band: null });
    element.dataset.spanUs = span.toFixed(1);
    redrawAll();
  };
  const zoomBy = (factor, us = (axis.low + axis.high) / 2) => show(us - (us - axis.low) / factor, us + (axis.high - us) / factor);

  const plot = (sensor, [unit, channels]) => {
    const canvas = h("canvas", { role: "img", "aria-label": `Waveform of ${sensor.id}` });
    const frame = h("div", { class: "plot" }, canvas);
    const redraw = drawnToFit(frame, (width, height) => drawPlot(canvas, width, height, sensor, unit, channels, axis));
    const usAt = (pointer) => axis.low + (axis.high - axis.low) * (pointer.offsetX - PLOT_MARGINS.left) / (frame.clientWidth - PLOT_MARGINS.left - PLOT_MARGINS.right);
    let pressed = null;
    redraws.push(redraw);
    fill(canvas, {
      onpointerdown: (pointer) => { pressed = { px: pointer.offsetX, us: usAt(pointer) }; canvas.setPointerCapture(pointer.pointerId); },
      onpointermove: (pointer) => { if (pressed) { axis.band = [pressed.us, usAt(pointer)]; redraw(); } },
      onpointercancel: () => { pressed = axis.band = null; },
      onpointerup: (pointer) => {
        if (!pressed) return;
        const [start, isDrag] = [pressed.us, Math.abs(pointer.offsetX - pressed.px) >= LEAST_DRAG_PX];
        pressed = axis.band = null;
        if (isDrag) return show(Math.min(start, usAt(pointer)), Math.max(start, usAt(pointer)));
        if (onPick && !sensor.is_oscillogram) { axis.marked = { sensor, us: start }; onPick(sensor, start); }
        redrawAll();
      },
      onwheel: (wheel) => { if (wheel.ctrlKey) { wheel.preventDefault(); zoomBy(wheel.deltaY < 0 ? 1.4 : 1 / 1.4, usAt(wheel)); } },
    }, []);
    return h("figure", {},
      h("figcaption", {}, h("strong", {}, sensor.id),
        channels.map((channel, row) => h("span", { class: `trace-${row % 4}` }, channel.role)),
        h("span", { class: "muted" }, sensor.is_oscillogram ? "oscillogram, no front" : `first front ${sensor.first_us.toFixed(2)} µs${sensor.used ? "" : ", time not used"}`),
        !sensor.is_oscillogram && h("button", { class: "quiet", onclick: () => show(sensor.first_us - 15 * sensor.step_us, sensor.first_us + 25 * sensor.step_us) }, "Zoom to front")),
      frame);
  };

  const element = h("div", { class: "waveforms" },
    h("div", { class: "tools" },
      h("button", { onclick: () => zoomBy(2) }, "Zoom in"),
      h("button", { onclick: () => zoomBy(0.5) }, "Zoom out"),
      hasFronts && h("button", { onclick: () => show(...opening) }, "First fronts"),
      h("button", { onclick: () => show(...whole) }, "Whole capture"),
      hasFronts && h("label", { class: "inline" }, h("input", { type: "checkbox", checked: true, onchange: (changed) => { axis.showsChange = changed.target.checked; redrawAll(); } }), "Change since the front"),
      h("span", { class: "spacer" }),
      h("span", { class: "muted" }, `Time since the event. Drag to zoom${onPick && hasFronts ? ", or click to move a front" : ""}.`)),
    h("div", { class: "plots" }, sensors.map((sensor, index) => groups[index].map((group) => plot(sensor, group)))));
  return element;
}
