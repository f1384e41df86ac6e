"use strict";
// Live alarms beside the network.

const LABELLED_MARKS = 6;

function overviewPage(network) {
  const map = networkFigure(network);
  const [alarms, health] = [alarmList(), h("div")];
  const lastSeen = (one) => one.time !== one.since && h("div", { class: "muted" }, `Last seen ${zonedClock(one.time)}`);
  let shown = null;
  const refresh = async () => {
    const [lists, troubles] = await Promise.all([get("api/alarms"), get("api/health")]);
    alarms.show(lists);
    if (shown === (shown = JSON.stringify([lists, troubles]))) return;
    health.replaceChildren(troubles.length
      ? table([`Since (${zoneLabel()})`, "Trouble"], troubles.map((one) => [clock(one.since), [one.text, lastSeen(one)]]))
      : empty(`No trouble is reported for any of the ${network.sensors.length} sensors.`));
    const marks = lists.open.map((alarm, index) => ({ ...markOf(alarm, "open", eventLink(alarm.located_by)), ...(index < LABELLED_MARKS ? {} : { label: null }) }));
    map.show(marks, troubles);
  };
  return {
    element: h("div", { class: "columns overview" }, panel("Alarms", alarms.element), h("div", { class: "pinned" }, panel("Network", map.element), panel("Sensor health", health))),
    refresh,
  };
}
