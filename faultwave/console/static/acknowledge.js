"use strict";
// The Acknowledge and Undo button. It takes a press only if the person can have seen what the press is for.

// Longer than it takes to notice a change and hold back a click that is already on its way.
const SETTLE_MS = 700;
const WATCH_EVERY_MS = 100;

const isWaiting = (alarm) => alarm.action !== "clear" && alarm.acknowledged?.revision !== alarm.revision;

let pointerMovedMs = -Infinity;
addEventListener("pointermove", () => { pointerMovedMs = performance.now(); }, true);
setInterval(() => document.querySelectorAll(".acknowledge button").forEach((button) => button.isReady?.()), WATCH_EVERY_MS);

/** A button that is dead while it is new or has just moved, and to the rest of a double click or a held key. */
function steadyButton(label, attributes, act) {
  let [place, stillSinceMs, wasReadyAtPress] = [null, Infinity, true];
  const isReady = () => {
    const { left, top, width, height } = button.getBoundingClientRect();
    const now = { onScreen: `${left} ${top}`, inPage: `${Math.round(left + scrollX)} ${Math.round(top + scrollY)}`, pageHeight: document.documentElement.scrollHeight };
    // Scrolling is the person's own doing, unless a page that got shorter caused it.
    const hasMoved = !place || (now.onScreen !== place.onScreen && (now.inPage !== place.inPage || now.pageHeight < place.pageHeight));
    if (hasMoved) stillSinceMs = performance.now();
    // A second tap on the banner's Hide must not fall through to a button that lay under it.
    const [x, y, banner] = [left + width / 2, top + height / 2, byId("announcement").getBoundingClientRect()];
    const isCovered = x > banner.left && x < banner.right && y > banner.top && y < banner.bottom;
    place = width && !document.hidden && !isCovered ? now : null;
    const ready = place != null && performance.now() - stillSinceMs >= SETTLE_MS;
    if (button.ariaDisabled !== String(!ready)) button.ariaDisabled = String(!ready);
    return ready;
  };
  const refuse = () => {
    const hint = h("span", { class: "hint", role: "status" }, "This has moved or changed. Read it, then press again.");
    button.parentElement.querySelector(".hint")?.remove();
    button.after(hint);
    setTimeout(() => hint.remove(), 5 * SETTLE_MS);
    pointerMovedMs = stillSinceMs = performance.now();
  };
  // Not `disabled`, which would drop the keyboard's focus.
  const button = h("button", {
    ...attributes,
    type: "button",
    "aria-disabled": "true",
    // Nobody aimed at a button that came to lie under a resting mouse, however long ago.
    onpointerdown: (press) => { wasReadyAtPress = isReady() && (press.pointerType !== "mouse" || pointerMovedMs >= stillSinceMs); },
    onkeydown: (key) => {
      if (!key.repeat) wasReadyAtPress = isReady();
      else if (key.key === "Enter") key.preventDefault();
    },
    onclick: (click) => {
      if (click.detail <= 1) (wasReadyAtPress && isReady() ? act : refuse)();
      wasReadyAtPress = true;
    },
  }, label);
  return Object.assign(button, { isReady });
}

/** For an alarm as `api/alarms` lists it. Give the element's `show` a later state, as that is put on the screen. */
function acknowledgeControl(first) {
  const element = h("span", { class: "acknowledge", tabindex: -1 });
  let [alarm, drawn] = [null, null];
  const put = (...children) => {
    // The focus waits beside the button, where one more Enter does nothing.
    if (element.contains(document.activeElement)) element.focus({ preventScroll: true });
    element.replaceChildren();
    fill(element, {}, children);
  };
  const send = (verb, acknowledged) => {
    const [sent, drawnThen] = [alarm, drawn];
    put(h("span", { class: "muted" }, "Sending…"));
    post(`api/alarms/${encodeURIComponent(sent.id)}/${verb}`, { revision: sent.revision }).then(
      () => drawn === drawnThen && show({ ...sent, acknowledged }),
      (failure) => draw(h("span", { class: "hint error", role: "alert" }, `Not done: ${failure.message}`)));
  };
  const draw = (failure) => {
    const by = alarm.acknowledged?.by;
    const acknowledge = () => send("acknowledge", { revision: alarm.revision, by: byId("operator").value });
    if (alarm.action === "clear") put(h("span", { class: "muted state" }, "Cleared"), failure);
    else if (isWaiting(alarm)) put(steadyButton("Acknowledge", {}, acknowledge), failure);
    else put(h("span", { class: "muted state", title: by || null }, by ? `Acknowledged by ${by}` : "Acknowledged"), steadyButton("Undo", { class: "quiet" }, () => send("unacknowledge", null)), failure);
  };
  const show = (later) => {
    alarm = later;
    if (drawn !== (drawn = JSON.stringify([alarm.id, alarm.revision, isWaiting(alarm) || alarm.acknowledged?.by]))) draw();
  };
  show(first);
  return Object.assign(element, { show });
}
