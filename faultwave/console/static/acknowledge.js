"use strict";
// The Acknowledge and Undo button. It takes a press only if the person can have seen what the press is for.

// Longer than it takes to notice a change and hold back a click that is already on its way.
const SETTLE_MS = 700;
const WATCH_EVERY_MS = 50;

const isWaiting = (alarm) => alarm.action !== "clear" && !(alarm.acknowledged?.revision >= alarm.revision);

/** A button that is dead while it is new or has just moved, and to the rest of a double click or a held key. */
function steadyButton(label, attributes, act) {
  let [place, stillSinceMs, wasReadyAtPress] = [null, Infinity, true];
  const isReady = () => {
    const { left, top, width } = button.getBoundingClientRect();
    const now = { onScreen: `${left} ${top}`, inPage: `${Math.round(left + scrollX)} ${Math.round(top + scrollY)}`, pageHeight: document.documentElement.scrollHeight };
    // Scrolling is the person's own doing, unless a page that got shorter caused it.
    const hasMoved = !place || (now.onScreen !== place.onScreen && (now.inPage !== place.inPage || now.pageHeight < place.pageHeight));
    if (hasMoved) stillSinceMs = performance.now();
    place = width && !document.hidden ? now : null;
    const ready = place != null && performance.now() - stillSinceMs >= SETTLE_MS;
    if (button.ariaDisabled !== String(!ready)) button.ariaDisabled = String(!ready);
    return ready;
  };
  // Not `disabled`, which would drop the keyboard's focus.
  const button = h("button", {
    ...attributes,
    type: "button",
    "aria-disabled": "true",
    onpointerdown: () => { wasReadyAtPress = isReady(); },
    onkeydown: (key) => {
      if (!key.repeat) wasReadyAtPress = isReady();
      else if (key.key === "Enter") key.preventDefault();
    },
    onclick: (click) => {
      if (click.detail <= 1 && wasReadyAtPress && isReady()) act();
      wasReadyAtPress = true;
    },
  }, label);
  const watch = setInterval(() => (button.isConnected ? isReady() : clearInterval(watch)), WATCH_EVERY_MS);
  return button;
}

/** For an alarm as `api/alarms` lists it. Put it in the page at once, and make a new one when the alarm changes. */
function acknowledgeControl(alarm) {
  const element = h("span", { class: "acknowledge", tabindex: -1 });
  const draw = (shown, failure) => {
    const send = (verb, acknowledged) => {
      // The focus waits beside the button, where one more Enter does nothing.
      if (element.contains(document.activeElement)) element.focus({ preventScroll: true });
      element.replaceChildren(h("span", { class: "muted" }, "Sending…"));
      post(`api/alarms/${encodeURIComponent(alarm.id)}/${verb}`, { revision: alarm.revision })
        .then(() => draw({ ...alarm, acknowledged }), (refusal) => draw(shown, refusal.message));
    };
    const acknowledge = () => send("acknowledge", { revision: alarm.revision, by: byId("operator").value });
    const by = shown.acknowledged?.by;
    element.replaceChildren();
    fill(element, {}, [
      shown.action === "clear" ? h("span", { class: "muted state" }, "Cleared")
        : isWaiting(shown) ? steadyButton("Acknowledge", {}, acknowledge)
          : [h("span", { class: "muted state", title: by || null }, by ? `Acknowledged by ${by}` : "Acknowledged"), steadyButton("Undo", { class: "quiet" }, () => send("unacknowledge", null))],
      failure && h("span", { class: "error", role: "alert" }, failure),
    ]);
  };
  draw(alarm);
  return element;
}
