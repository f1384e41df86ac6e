"use strict";
// Live alarms beside the network.

const LABELLED_MARKS = 6;

function alarmRow(alarm, isOpen, report) {
  const site = alarm.site;
  const where = site?.tower ? `Tower ${site.tower}` : site ? `${length(site.from_km)} from ${site.from_bus}` : alarm.distance_km == null ? "Place unknown" : length(alarm.distance_km);
  const acknowledge = () => post(`api/alarms/${encodeURIComponent(alarm.id)}/acknowledge`, { revision: alarm.revision }).catch(report);
  const state = alarm.action === "clear" ? "Cleared" : `Acknowledged${alarm.acknowledged?.by ? ` by ${alarm.acknowledged.by}` : ""}`;
  const interval = `± ${shortLength(alarm.uncertainty_km)}`;
  const details = [
    alarm.phases,
    site && (site.tower ? `${length(site.from_km)} ${interval} from ${site.from_bus}` : interval),
    alarm.events.length > (alarm.permanent ? 2 : 1) && `${alarm.events.length} faults here`,
    isOpen && alarm.acknowledged && "changed since acknowledged",
  ];
  return h("li", { class: `alarm ${isOpen ? alarm.severity : "closed"}` },
    h("a", { href: eventLink(alarm.located_by), title: alarm.text },
      h("span", { class: "when" }, h("span", { class: "severity" }, alarm.severity), clock(alarm.time)),
      h("span", { class: "where" }, h("strong", {}, where), alarm.line),
      h("span", { class: "muted" }, details.filter(Boolean).join(" · ")),
      alarm.permanent && h("span", { class: "warning-note" }, "Permanent: a breaker closed onto it"),
      alarm.cable !== "no" && h("span", { class: "warning-note" }, alarm.cable === "yes" ? "In cable: do not reclose" : "May be in cable: do not reclose unchecked"),
      alarm.doubts.length > 0 && h("span", { class: "doubt" }, alarm.doubts.map(flagText).join(". "))),
    isOpen ? h("button", { onclick: acknowledge }, "Acknowledge") : h("span", { class: "muted state" }, state));
}

function overviewPage(network) {
  const map = networkFigure(network);
  const [alarms, health] = [h("div"), h("div")];
  const error = h("p", { class: "error", role: "alert" });
  const report = (failure) => { error.textContent = failure.message; };
  let shown = null;
  const refresh = async () => {
    const [lists, troubles] = await Promise.all([get("api/alarms"), get("api/health")]);
    // Rebuilding an unchanged list would pull a button from under the pointer.
    if (shown === (shown = JSON.stringify([lists, troubles]))) return;
    alarms.replaceChildren(h("div", {},
      lists.open.length ? h("ul", { class: "alarms" }, lists.open.map((alarm) => alarmRow(alarm, true, report))) : empty("No alarm is waiting."),
      lists.open_count > lists.open.length && empty(`${lists.open_count - lists.open.length} older alarms are waiting too.`),
      lists.closed.length > 0 && [h("h2", {}, "Dealt with"), h("ul", { class: "alarms" }, lists.closed.map((alarm) => alarmRow(alarm, false, report)))]));
    health.replaceChildren(troubles.length
      ? table(["Since (UTC)", "Trouble"], troubles.map((one) => [clock(one.time), one.text]))
      : empty(`No trouble is reported for any of the ${network.sensors.length} sensors.`));
    const marks = lists.open.map((alarm, index) => ({ ...markOf(alarm, "open", eventLink(alarm.located_by)), ...(index < LABELLED_MARKS ? {} : { label: null }) }));
    map.show(marks, troubles);
  };
  return {
    element: h("div", { class: "columns overview" }, panel("Alarms", error, alarms), h("div", { class: "pinned" }, panel("Network", map.element), panel("Sensor health", health))),
    refresh,
  };
}
