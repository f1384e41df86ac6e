"use strict";
// Plots of samples that share one zoomable time axis.

const PLOT_MARGINS = { left: 64, right: 12, top: 18, bottom: 22 };
const NARROWEST_US = 1;
const LONGEST_IN_US = 20000;
const LEAST_DRAG_PX = 5;
const MOMENT_ROW_PX = 12;

function decodeChannel(channel) {
  const bytes = Uint8Array.from(atob(channel.samples), (char) => char.charCodeAt(0));
  const raw = channel.type === "<i2" ? new Int16Array(bytes.buffer) : new Float32Array(bytes.buffer);
  return { role: channel.role, values: Float64Array.from(raw, (count) => count * channel.scale + channel.offset) };
}

/** Amperes and volts get a plot each. A run is a stretch of samples with no gap. */
function plotsOf(runs) {
  const plots = new Map();
  for (const run of runs) {
    const channels = run.channels.map(decodeChannel);
    const unitOf = (channel) => ({ i: "A", v: "V" })[channel.role[0]] ?? "";
    for (const unit of new Set(channels.map(unitOf))) {
      const own = channels.filter((channel) => unitOf(channel) === unit);
      const plot = plots.get(unit) ?? plots.set(unit, { unit, roles: [], runs: [] }).get(unit);
      plot.roles = [...new Set([...plot.roles, ...own.map((channel) => channel.role)])];
      plot.runs.push({ start_us: run.start_us, step_us: run.step_us, end_us: run.start_us + own[0].values.length * run.step_us, channels: own });
    }
  }
  return [...plots.values()];
}

/** Each channel of each run, as far as the axis shows it. */
function shownTraces({ runs, roles, levelUs }, axis) {
  return runs.filter((run) => run.end_us >= axis.low && run.start_us <= axis.high).flatMap((run) => run.channels.map(({ role, values }) => {
    const indexAt = (us, more) => Math.min(Math.max(Math.round((us - run.start_us) / run.step_us) + more, 0), values.length - 1);
    const level = axis.showsChange && levelUs != null ? values[indexAt(levelUs, -30)] : 0;
    return { run, values, level, first: indexAt(axis.low, -1), last: indexAt(axis.high, 1), row: roles.indexOf(role) };
  }));
}

/** `plot` is one of `plotsOf`, and may have `fronts`, `moments`, and `levelUs` to show the change from. */
function drawPlot(canvas, width, height, plot, axis) {
  const { unit, fronts = [], moments = [] } = plot;
  const style = getComputedStyle(canvas);
  const colour = (name) => style.getPropertyValue(`--${name}`);
  const [left, right, top, bottom] = [PLOT_MARGINS.left, width - PLOT_MARGINS.right, PLOT_MARGINS.top + (moments.length ? MOMENT_ROW_PX : 0), height - PLOT_MARGINS.bottom];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  const traces = shownTraces(plot, axis);
  let [least, most] = traces.length ? [Infinity, -Infinity] : [0, 0];
  for (const { values, level, first, last } of traces) {
    for (let index = first; index <= last; index++) [least, most] = [Math.min(least, values[index] - level), Math.max(most, values[index] - level)];
  }
  const room = (most - least) * 0.08 || 1;
  const x = (us) => left + (right - left) * (us - axis.low) / (axis.high - axis.low);
  const y = (value) => bottom - (bottom - top) * (value - least + room) / (most - least + 2 * room);
  const rule = (x1, y1, x2, y2) => { pen.beginPath(); pen.moveTo(x1, y1); pen.lineTo(x2, y2); pen.stroke(); };

  Object.assign(pen, { font: `11px ${style.fontFamily}`, fillStyle: colour("muted"), strokeStyle: colour("rule"), textAlign: "right" });
  if (moments.length) {
    // Where nothing was recorded, a blank could be taken for no current.
    const edges = [axis.low, ...plot.runs.flatMap((run) => [run.start_us, run.end_us]), axis.high].map((us) => Math.min(Math.max(x(us), left), right));
    pen.fillStyle = colour("ground");
    for (let at = 0; at < edges.length; at += 2) pen.fillRect(edges[at], top, Math.max(edges[at + 1] - edges[at], 0), bottom - top);
    pen.fillStyle = colour("muted");
  }
  const isLarge = Math.max(-least, most) >= 2000;
  for (const value of ticks(least - room, most + room, 6)) {
    rule(left, y(value), right, y(value));
    pen.fillText(isLarge ? `${value / 1000} k${unit}` : `${value} ${unit}`, left - 6, y(value) + 4);
  }
  pen.textAlign = "center";
  for (const us of ticks(axis.low, axis.high, width / 80)) if (x(us) < right - 20) pen.fillText(axis.high - axis.low > LONGEST_IN_US ? `${us / 1000} ms` : `${us} µs`, x(us), bottom + 16);

  pen.beginPath();
  pen.rect(left, 0, right - left, bottom);
  pen.clip();
  const largest = Math.max(...fronts.map((front) => front.amplitude ?? 1));
  let labelledTo = -Infinity;
  fronts.forEach((front, index) => {
    const isFaint = index > 0 && (front.amplitude ?? 1) < 0.05 * largest;
    Object.assign(pen, { strokeStyle: colour(index ? "muted" : "ink"), fillStyle: colour(index ? "muted" : "ink") });
    pen.setLineDash(index ? [2, 3] : []);
    rule(x(front.us), top - 3, x(front.us), isFaint ? top + 4 : bottom);
    if (!isFaint && x(front.us) > labelledTo + 16) pen.fillText(index + 1, (labelledTo = x(front.us)), top - 6);
  });
  pen.setLineDash([]);
  Object.assign(pen, { strokeStyle: colour("ink"), fillStyle: colour("ink"), textAlign: "left" });
  const filledTo = [-Infinity, -Infinity];
  for (const moment of moments.filter(({ us }) => us >= axis.low && us <= axis.high)) {
    const size = pen.measureText(moment.label).width;
    const start = Math.min(x(moment.us) + 3, right - size);
    const row = filledTo.findIndex((end) => end < start - 6);
    rule(x(moment.us), row < 0 ? top : 2 + row * MOMENT_ROW_PX + (start < x(moment.us) ? MOMENT_ROW_PX : 0), x(moment.us), bottom);
    if (row < 0) continue;
    pen.fillText(moment.label, start, (row + 1) * MOMENT_ROW_PX - 1);
    filledTo[row] = start + size;
  }
  pen.lineWidth = 1.3;
  for (const { run, values, level, first, last, row } of traces) {
    pen.strokeStyle = pen.fillStyle = colour(`trace-${row % 4}`);
    const point = (index) => [x(run.start_us + index * run.step_us), y(values[index] - level)];
    pen.beginPath();
    for (let index = first; index <= last; index++) pen.lineTo(...point(index));
    pen.stroke();
    if (x(run.step_us) - x(0) > 8) for (let index = first; index <= last; index++) pen.fillRect(...point(index).map((at) => at - 1.5), 3, 3);
  }
  if (axis.marked && axis.marked.owner === plot.owner) {
    pen.strokeStyle = colour("accent");
    rule(x(axis.marked.us), 0, x(axis.marked.us), bottom);
  }
  if (axis.band) {
    Object.assign(pen, { fillStyle: colour("accent"), globalAlpha: 0.15 });
    pen.fillRect(x(axis.band[0]), 0, x(axis.band[1]) - x(axis.band[0]), bottom);
  }
}

/** A time axis that opens on `opening`. `add` puts a plot on it, and `onClick(us)` hears of a click there. */
function sharedAxis(opening) {
  const axis = { low: opening[0], high: opening[1], showsChange: true, band: null, marked: null };
  const whole = [Infinity, -Infinity];
  const element = h("div", { class: "plots" });
  const redraws = [];
  const redrawAll = () => redraws.forEach((redraw) => redraw());
  const show = (low, high) => {
    const span = Math.min(Math.max(high - low, NARROWEST_US), 2 * (whole[1] - whole[0]));
    Object.assign(axis, { low: (low + high - span) / 2, high: (low + high + span) / 2, band: null });
    element.dataset.spanUs = span.toFixed(1);
    redrawAll();
  };
  const zoomBy = (factor, us = (axis.low + axis.high) / 2) => show(us - (us - axis.low) / factor, us + (axis.high - us) / factor);

  const add = (plot, name, remarks, onClick) => {
    const canvas = h("canvas", { role: "img", "aria-label": `Waveform of ${name}` });
    const frame = h("div", { class: "plot" }, canvas);
    const redraw = drawnToFit(frame, (width, height) => drawPlot(canvas, width, height, plot, axis));
    const usAt = (pointer) => axis.low + (axis.high - axis.low) * (pointer.offsetX - PLOT_MARGINS.left) / (frame.clientWidth - PLOT_MARGINS.left - PLOT_MARGINS.right);
    let pressed = null;
    redraws.push(redraw);
    for (const run of plot.runs) Object.assign(whole, [Math.min(whole[0], run.start_us), Math.max(whole[1], run.end_us)]);
    fill(canvas, {
      onpointerdown: (pointer) => { pressed = { px: pointer.offsetX, us: usAt(pointer) }; canvas.setPointerCapture(pointer.pointerId); },
      onpointermove: (pointer) => { if (pressed) { axis.band = [pressed.us, usAt(pointer)]; redraw(); } },
      onpointercancel: () => { pressed = axis.band = null; redraw(); },
      onpointerup: (pointer) => {
        if (!pressed) return;
        const [start, isDrag] = [pressed.us, Math.abs(pointer.offsetX - pressed.px) >= LEAST_DRAG_PX];
        pressed = axis.band = null;
        if (isDrag) return show(Math.min(start, usAt(pointer)), Math.max(start, usAt(pointer)));
        if (onClick) { axis.marked = { owner: plot.owner, us: start }; onClick(start); }
        redrawAll();
      },
      onwheel: (wheel) => { if (wheel.ctrlKey) { wheel.preventDefault(); zoomBy(wheel.deltaY < 0 ? 1.4 : 1 / 1.4, usAt(wheel)); } },
    }, []);
    element.append(h("figure", {},
      h("figcaption", {}, h("strong", {}, name), plot.roles.map((role, row) => h("span", { class: `trace-${row % 4}` }, role)), remarks), frame));
  };
  const button = (label, range) => h("button", { onclick: () => show(...range) }, label);
  const zoomButtons = [h("button", { onclick: () => zoomBy(2) }, "Zoom in"), h("button", { onclick: () => zoomBy(0.5) }, "Zoom out")];
  return { element, axis, whole, add, show, redrawAll, button, zoomButtons };
}
