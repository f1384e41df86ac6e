"use strict";
// The power-frequency signal of the faulted line, from inception to clearing and reclose.

const MOMENT_LABELS = { inception: "Inception", cleared: "Cleared", reclose_failed: "Reclose failed", reclose_held: "Reclose held" };
// Across a longer dead time the cycles would run together, so the plots open on the fault alone.
const LONGEST_OPENING_US = 2e6;
const RUN_UP_US = 40e3;
const USUAL_FAULT_US = 100e3;

function outcomeText({ is_permanent, faults }) {
  const last = faults.at(-1);
  if (last.reclose === "held") return is_permanent ? "A breaker closed onto the fault, and a later reclose held." : "Not permanent: the reclose held.";
  return is_permanent ? "Permanent: the reclose failed." : "The records show no reclose, so whether it is permanent is not known.";
}

function incidentPanel(view) {
  const { incident } = view;
  const moments = incident.moments.map((moment) => ({ ...moment, label: MOMENT_LABELS[moment.name] }));
  const plots = incident.sensors.flatMap((sensor) => plotsOf(sensor.runs).map((plot) => ({ ...plot, moments, owner: sensor })));
  const runs = plots.flatMap((plot) => plot.runs);
  const whole = [Math.min(-RUN_UP_US / 4, ...runs.map((run) => run.start_us)), Math.max(...runs.map((run) => run.end_us), ...moments.map(({ us }) => us))];
  const starts = moments.filter((moment) => moment.name !== "cleared");
  const around = (start) => {
    const next = moments[moments.indexOf(start) + 1];
    return [start.us - RUN_UP_US, (next?.name === "cleared" ? next.us : start.us + USUAL_FAULT_US) + RUN_UP_US];
  };
  const own = starts[incident.faults.findIndex((fault) => fault.id === view.event.id)];
  const figure = sharedAxis(whole[1] - whole[0] > LONGEST_OPENING_US ? around(own) : whole);
  // Currents side by side, then voltages.
  for (const plot of plots.sort((a, b) => a.unit.localeCompare(b.unit))) {
    const hasNoFront = view.sensors.some((sensor) => sensor.id === plot.owner.id && sensor.is_oscillogram);
    figure.add(plot, plot.owner.id, h("span", { class: "muted" }, plot.owner.is_relay ? "relay's record" : hasNoFront ? "oscillogram, no front" : "oscillogram"));
  }
  const step = (moment) => {
    const amperes = incident.faults[starts.indexOf(moment)]?.fault_current_a;
    return h("li", {}, h("strong", {}, moment.label), ` ${+(moment.us / 1000).toFixed(1)} ms`, amperes != null && `, ${currentText(amperes)}`);
  };
  const isFault = view.event.kind === "fault";
  return h("section", { class: "panel incident" }, h("h2", {}, isFault ? "The incident" : "Power-frequency signal"),
    isFault && [h("p", { class: "outcome" }, outcomeText(incident)), h("ol", { class: "moments" }, moments.map(step))],
    h("div", { class: "tools" }, figure.zoomButtons,
      starts.length > 1 && starts.map((start, index) => figure.button(index ? `Reclose${starts.length > 2 ? ` ${index}` : ""}` : "Fault", around(start))),
      figure.button("Whole incident", whole),
      h("span", { class: "spacer" }), h("span", { class: "muted" }, "Time since inception. Grey: not recorded. Drag to zoom.")),
    figure.element);
}
