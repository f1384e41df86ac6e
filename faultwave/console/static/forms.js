"use strict";
// What an engineer enters on an event's page.

const field = (label, input) => h("label", {}, label, input);
const choice = (name, options, chosen) =>
  h("select", { name }, options.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));

/** `send(form)` posts it. A refusal shows beside the button, and what was typed stays. */
function postingForm(name, fields, action, send) {
  const error = h("span", { class: "error", role: "alert" });
  const button = h("button", { class: "primary" }, action);
  const form = h("form", { class: "fields", "aria-label": name, oninput: () => { form.dataset.touched = ""; } }, fields, button, error);
  form.addEventListener("submit", async (submitted) => {
    submitted.preventDefault();
    [button.disabled, error.textContent] = [true, ""];
    delete form.dataset.touched;
    await send(form.elements).catch((failure) => { [error.textContent, form.dataset.touched] = [failure.message, ""]; });
    button.disabled = false;
  });
  return form;
}

/** It offers the sensors that are drawn, and hears of each through `onDrawn`. */
function correctionForm(view, path, reload) {
  if (!view.sensors.some((sensor) => sensor.fronts?.length) || view.event.method === "dc_loop") return {};
  const sensors = [];
  const form = postingForm("Correct a front", [
    field("Sensor", choice("sensor", [])),
    field("Front", choice("front", [])),
    field("Its true time, µs", h("input", { name: "us", type: "number", step: "any", required: true })),
    field("Note", h("input", { name: "note", maxlength: 2000, class: "wide" })),
  ], "Locate again", async ({ sensor, front, us, note }) => {
    if (!sensor.value || !front.value) throw new Error("The event has changed. Choose the front again.");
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
  const onDrawn = (drawn) => {
    if (!drawn.fronts.length) return;
    sensor.append(h("option", { value: sensors.push(drawn) - 1 }, drawn.id));
    if (sensors.length === 1) listFronts();
  };
  const onPick = (picked, pickedUs) => {
    if (!sensors.includes(picked)) return;
    sensor.value = sensors.indexOf(picked);
    listFronts();
    const gaps = picked.fronts.map((one) => Math.abs(one.us - pickedUs));
    front.value = gaps.indexOf(Math.min(...gaps));
    us.value = pickedUs.toFixed(2);
    form.dataset.touched = "";
  };
  return { correction: [form, empty("A correction is kept beside the event. The published event and its alarm do not change.")], onPick, onDrawn };
}

function eventForms(view, network, reload) {
  const path = `api/events/${encodeURIComponent(view.event.id)}`;
  const units = display.units;
  const finding = postingForm("Enter the place found", [
    linePicker(network, view.event.line, (match) => { if (match.kind === "tower") finding.elements.tower.value = match.id; }),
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
    fetchSensors: (captures) => get(`${path}/sensors?${new URLSearchParams(captures.map((capture) => ["capture", capture]))}`),
    report: h("a", { class: "button", href: `${path}/report?units=${units}` }, "Download report"),
  };
}

/** With the alarm's own words: it may tell of other faults than this page's. */
function alarmBox(alarm) {
  return h("div", { class: `event-alarm ${isWaiting(alarm) ? alarm.severity : "closed"}` },
    h("span", {}, h("span", { class: "severity" }, `${alarm.severity} alarm`), h("span", { class: "muted" }, alarm.text)), acknowledgeControl(alarm));
}

function liveEventPage(network, id) {
  const [element, alarm] = [h("div"), h("div")];
  const opened = new Set();
  let [shown, shownAlarm] = [null, null];
  const load = async () => {
    const [view, troubles] = await Promise.all([get(`api/events/${encodeURIComponent(id)}/brief`), get("api/health")]);
    const state = JSON.stringify([view.event.revision, view.followed_by, view.cable, view.findings.length, view.corrections.length,
      view.sensors.map((one) => [one.channels?.length, one.fronts?.length]), view.incident?.moments, JSON.stringify(view.incident).length]);
    if (state !== shown) {
      // A new place or warning must show at once, so what is being typed moves to the new page.
      const typed = typedIn(element);
      shown = state;
      element.replaceChildren(eventPage(view, network, troubles, { ...eventForms(view, network, load), alarm, opened }).element);
      typed.forEach((restore) => restore());
    }
    if (shownAlarm !== (shownAlarm = JSON.stringify(view.alarm))) {
      const hadFocus = alarm.contains(document.activeElement);
      alarm.replaceChildren(view.alarm ? alarmBox(view.alarm) : "");
      if (hadFocus) alarm.querySelector(".acknowledge")?.focus({ preventScroll: true });
    }
  };
  return { element, refresh: load };
}

/** For each field of a form that someone has touched, a way to put it back in a page drawn anew. */
function typedIn(page) {
  return [...page.querySelectorAll("form[data-touched] [name]")].map((old) => {
    const [form, hadFocus, chosen] = [old.form.getAttribute("aria-label"), old === document.activeElement, old.selectedOptions?.[0]?.text];
    return () => {
      const input = page.querySelector(`form[aria-label="${form}"] [name=${old.name}]`);
      if (!input) return;
      input.form.dataset.touched = "";
      input.value = chosen == null ? old.value : [...input.options].find((option) => option.text === chosen)?.value;
      if (chosen != null && input.value) input.dispatchEvent(new Event("change"));
      if (hadFocus) input.focus({ preventScroll: true });
    };
  });
}
