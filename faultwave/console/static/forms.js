"use strict";
// What an engineer enters on an event's page.

const field = (label, input) => h("label", {}, label, input);
const choice = (name, options, chosen) =>
  h("select", { name }, options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));

/** `send(form)` posts it. A refusal shows beside the button, and what was typed stays. */
function postingForm(name, fields, action, send) {
  const error = h("span", { class: "error", role: "alert" });
  const button = h("button", { class: "primary" }, action);
  const form = h("form", { class: "fields", "aria-label": name }, fields, button, error);
  form.addEventListener("submit", async (submitted) => {
    submitted.preventDefault();
    [button.disabled, error.textContent] = [true, ""];
    await send(form.elements).catch((failure) => { error.textContent = failure.message; });
    button.disabled = false;
  });
  return form;
}

function correctionForm(view, path, reload) {
  const sensors = view.sensors.filter((sensor) => sensor.fronts.length);
  if (!sensors.length || view.event.method === "dc_loop") return {};
  const form = postingForm("Correct a front", [
    field("Sensor", choice("sensor", sensors.map((sensor, index) => [index, sensor.id]))),
    field("Front", choice("front", [])),
    field("Its true time, µs", h("input", { name: "us", type: "number", step: "any", required: true })),
    field("Note", h("input", { name: "note", maxlength: 2000, class: "wide" })),
  ], "Locate again", async ({ sensor, front, us, note }) => {
    const { capture, fronts } = sensors[sensor.value];
    const edit = { capture, front: +front.value, shift_ns: Math.round(1000 * (us.value - fronts[front.value].us)) };
    // Earlier corrections of other fronts still hold.
    const kept = (view.corrections[0]?.edits ?? []).filter((old) => old.capture !== capture || old.front !== edit.front);
    await post(`${path}/corrections`, { edits: [...kept.map(({ sensor: _, ...old }) => old), edit], note: note.value });
    await reload();
  });
  const { sensor, front, us } = form.elements;
  const showTime = () => { us.value = sensors[sensor.value].fronts[front.value].us; };
  const listFronts = () => {
    front.replaceChildren(...sensors[sensor.value].fronts.map((one, index) => h("option", { value: index }, `${index + 1}, at ${one.us.toFixed(2)} µs`)));
    showTime();
  };
  sensor.addEventListener("change", listFronts);
  front.addEventListener("change", showTime);
  listFronts();
  const onPick = (picked, pickedUs) => {
    if (!sensors.includes(picked)) return;
    sensor.value = sensors.indexOf(picked);
    listFronts();
    const gaps = picked.fronts.map((one) => Math.abs(one.us - pickedUs));
    front.value = gaps.indexOf(Math.min(...gaps));
    us.value = pickedUs.toFixed(2);
  };
  return { correction: [form, empty("A correction is kept beside the event. The published event and its alarm do not change.")], onPick };
}

function eventForms(view, network, reload) {
  const path = `api/events/${encodeURIComponent(view.event.id)}`;
  const units = display.units;
  const finding = postingForm("Enter the place found", [
    field("Line", choice("line", network.lines.map((line) => [line.id, line.id]), view.event.line)),
    network.lines.some((line) => line.has_towers) && field("Tower", h("input", { name: "tower", maxlength: 200 })),
    field(`${network.lines.some((line) => line.has_towers) ? "Or distance" : "Distance"}, ${units}`, h("input", { name: "distance", type: "number", step: "any", min: 0 })),
    field("Note", h("input", { name: "note", maxlength: 2000, class: "wide" })),
  ], "Save", async ({ line, tower, distance, note }) => {
    const distance_km = distance.value === "" ? null : distance.value * KM_PER_UNIT[units];
    await post(`${path}/findings`, { line: line.value, tower: tower?.value || null, distance_km, note: note.value });
    await reload();
  });
  return {
    ...correctionForm(view, path, reload),
    finding: [finding, empty("Calibration learns from the latest entry.")],
    report: h("a", { class: "button", href: `${path}/report?units=${units}` }, "Download report"),
  };
}

function liveEventPage(network, id) {
  const element = h("div");
  const path = `api/events/${encodeURIComponent(id)}`;
  let shown = null;
  const load = async (force) => {
    const [view, troubles] = await Promise.all([get(path), get("api/health")]);
    const state = JSON.stringify([view.event.revision, view.followed_by, view.findings.length, view.corrections.length, view.sensors.map((one) => [one.channels.length, one.fronts.length])]);
    const isTyping = [...element.querySelectorAll("input[name=note], input[name=tower], input[name=distance]")].some((input) => input.value);
    if (state === shown || (isTyping && !force)) return;
    shown = state;
    element.replaceChildren(eventPage(view, network, troubles, eventForms(view, network, () => load(true))).element);
  };
  return { element, refresh: () => load(false) };
}
