"use strict";
// The list of alarms. No row moves while someone is acting in it.

// A pointer, a finger or the keyboard's focus that has done nothing for this long holds the list no more.
const RESTING_AFTER_MS = 8_000;

function alarmPlace({ site, distance_km: km }) {
  if (site) return site.tower ? `Tower ${site.tower}` : `${length(site.from_km)} from ${site.from_bus}`;
  return km == null ? "Place unknown" : length(km);
}

function alarmText(alarm) {
  const site = alarm.site;
  const interval = `± ${shortLength(alarm.uncertainty_km)}`;
  const details = [
    alarm.phases,
    site && (site.tower ? `${length(site.from_km)} ${interval} from ${site.from_bus}` : interval),
    alarm.events.length > (alarm.permanent ? 2 : 1) && `${alarm.events.length} faults here`,
    isWaiting(alarm) && alarm.acknowledged && "changed since acknowledged",
  ];
  return [
    h("span", { class: "when" }, h("span", { class: "severity" }, alarm.severity), h("span", {}, zonedClock(alarm.time))),
    h("span", { class: "where" }, h("strong", {}, alarmPlace(alarm)), h("span", {}, alarm.line)),
    h("span", { class: "muted" }, details.filter(Boolean).join(" · ")),
    alarm.permanent && h("span", { class: "warning-note" }, "Permanent: a breaker closed onto it"),
    alarm.cable !== "no" && h("span", { class: "warning-note" }, alarm.cable === "yes" ? "In cable: do not reclose" : "May be in cable: do not reclose unchecked"),
    alarm.doubts.length > 0 && h("span", { class: "doubt" }, alarm.doubts.map(flagText).join(". ")),
  ].filter(Boolean);
}

function alarmRow(first, release) {
  const [link, control] = [h("a"), acknowledgeControl(first)];
  const reveal = h("button", { type: "button", class: "reveal", onclick: release }, "Show change");
  const element = h("li", { "data-id": first.id }, link, control);
  let shown = null;
  const write = (alarm) => {
    fill(link, { href: eventLink(alarm.located_by), title: alarm.text }, []).replaceChildren(...alarmText(alarm));
    element.className = `alarm ${isWaiting(alarm) ? alarm.severity : "closed"}`;
  };
  /** A held row keeps its height. A change that needs more room waits, and nothing can be acknowledged meanwhile. */
  const show = (alarm, isHeld) => {
    if (!isHeld) element.style.minHeight = "";
    if (alarm === shown) return;
    if (JSON.stringify(alarm) === JSON.stringify(shown)) return control.show(shown = alarm);
    const height = isHeld ? element.getBoundingClientRect().height : Infinity;
    if (isHeld) element.style.minHeight = `${height}px`;
    write(alarm);
    const fits = !isHeld || element.getBoundingClientRect().height < height + 1;
    const [leaving, coming] = fits ? [reveal, control] : [control, reveal];
    if (fits) control.show(shown = alarm);
    else write(shown);
    element.classList.toggle("outdated", !fits);
    if (leaving.parentElement !== element) return;
    const hadFocus = leaving.contains(document.activeElement);
    leaving.replaceWith(coming);
    if (hadFocus) coming.focus({ preventScroll: true });
  };
  return { element, show };
}

function alarmList() {
  const [open, closed] = [h("ul", { class: "alarms" }), h("ul", { class: "alarms" })];
  const [none, more, heading] = [empty(""), empty(""), h("h2", { hidden: true }, "Dealt with")];
  const body = h("div", { class: "alarm-list", tabindex: -1 }, none, open, more, heading, closed);
  const heldText = h("span", { role: "status" });
  const release = () => draw(false);
  const note = h("p", { class: "held", hidden: true }, heldText, h("button", { type: "button", class: "quiet", onclick: release }, "Show"));
  let [lists, rows, timer, isDrawing] = [null, new Map(), null, false];
  let [actedMs, isPointedAt, isTouched] = [-Infinity, false, false];

  const heldForMs = () => {
    // A click leaves the focus here too, but unmarked, and then the pointer alone counts.
    const hasFocus = body.contains(document.activeElement) && document.activeElement.matches(":focus-visible");
    return rows.size && (isPointedAt || isTouched || hasFocus) ? actedMs + RESTING_AFTER_MS - performance.now() : 0;
  };

  const arrange = () => {
    const focused = body.contains(document.activeElement) && document.activeElement;
    rows = new Map([...lists.open, ...lists.closed].map((alarm) => [alarm.id, rows.get(alarm.id) ?? alarmRow(alarm, release)]));
    for (const [list, alarms] of [[open, lists.open], [closed, lists.closed]]) {
      const wanted = alarms.map((alarm) => rows.get(alarm.id).element);
      if (wanted.length !== list.children.length || wanted.some((row, index) => row !== list.children[index])) list.replaceChildren(...wanted);
    }
    if (focused && focused !== document.activeElement) (focused.isConnected ? focused : body).focus({ preventScroll: true });
    const unlisted = lists.open_count - lists.open.length;
    Object.assign(none, { textContent: "No alarm is waiting.", hidden: lists.open.length > 0 });
    Object.assign(more, { textContent: `${unlisted} more are waiting: older, or less severe.`, hidden: unlisted <= 0 });
    heading.hidden = !lists.closed.length;
  };

  function draw(isHeld = heldForMs() > 0) {
    clearTimeout(timer);
    if (!lists) return;
    isDrawing = true; // focus that the list itself moves is nobody's act
    if (!isHeld) arrange();
    for (const alarm of [...lists.open, ...lists.closed]) rows.get(alarm.id)?.show(alarm, isHeld);
    isDrawing = false;
    const unseen = lists.open.filter((alarm) => !rows.has(alarm.id));
    heldText.textContent = unseen.length ? `${unseen.length} new, ${unseen.length > 1 ? "the worst " : ""}${unseen[0].severity}` : "";
    note.hidden = !unseen.length;
    if (isHeld) timer = setTimeout(draw, heldForMs());
  }

  const acted = (input) => {
    actedMs = performance.now();
    if (input.pointerType) [isPointedAt, isTouched] = [input.pointerType !== "touch", input.pointerType === "touch"];
  };
  for (const name of ["pointermove", "pointerdown", "wheel", "touchmove", "keydown"]) body.addEventListener(name, acted, { passive: true });
  body.addEventListener("focusin", (focus) => isDrawing || acted(focus));
  body.addEventListener("pointerleave", () => { isPointedAt = false; draw(); });
  body.addEventListener("focusout", () => isDrawing || setTimeout(draw));
  return { element: h("div", {}, note, body), show: (later) => { lists = later; draw(); } };
}
