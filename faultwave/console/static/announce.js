"use strict";
// Tells of new alarms on every page: a banner for a critical one, and a sound and a notification if they are switched on.

const SEVERITIES = ["critical", "major", "minor"];
const TONES_HZ = { critical: [988, 740, 988, 740, 988], major: [740, 740], minor: [587] };
const TONE_S = 0.18;
const REMIND_EVERY_MS = 15_000;
// A browser that allows sound takes a moment to start it.
const SOUND_STARTS_MS = 500;

const rank = (alarm) => SEVERITIES.indexOf(alarm.severity);

/** A checkbox in the header that is remembered. */
function remembered(name, onChange) {
  const box = byId(name);
  box.checked = localStorage.getItem(name) === "on";
  box.onchange = () => { localStorage.setItem(name, box.checked ? "on" : "off"); onChange(); };
  return box;
}

/** Returns a way to play a severity's tones. */
function alarmSound() {
  let [audio, quietFromS] = [null, 0];
  const check = () => showNotice("sound", box.checked && audio.state !== "running" && "The browser blocks the alarm sound until you click on this page.");
  const wake = async () => {
    if (!box.checked) return check();
    audio ??= Object.assign(new AudioContext(), { onstatechange: check });
    setTimeout(check, SOUND_STARTS_MS);
    return audio.resume();
  };
  const play = (severity) => {
    // In a storm signals do not pile up: only a critical one waits for a lesser one to end.
    if (!box.checked || audio.state !== "running" || quietFromS - audio.currentTime > (severity === "critical" ? TONE_S * TONES_HZ.major.length : 0)) return;
    for (const frequency of TONES_HZ[severity]) {
      const [startS, tone, volume] = [Math.max(audio.currentTime, quietFromS), new OscillatorNode(audio, { frequency, type: "triangle" }), new GainNode(audio)];
      quietFromS = startS + TONE_S;
      volume.gain.setValueAtTime(0.5, startS + TONE_S / 2).linearRampToValueAtTime(0, quietFromS);
      tone.connect(volume).connect(audio.destination);
      tone.start(startS);
      tone.stop(quietFromS);
    }
  };
  const box = remembered("sound", () => wake().then(() => play("minor")));
  for (const name of ["click", "keydown"]) addEventListener(name, () => audio?.state === "running" || wake());
  wake();
  return play;
}

/** Returns a way to bring the notifications up to date with the waiting alarms, and to add those that are news. */
function alarmNotifications() {
  const shown = new Map();
  const hindrance = () => {
    if (!isSecureContext) return "The browser gives notifications only over HTTPS or from localhost.";
    if (!globalThis.Notification) return "This browser gives no notifications.";
    return Notification.permission !== "granted" && "The browser blocks notifications. Allow them in its settings for this site.";
  };
  const check = () => showNotice("notify", box.checked && hindrance());
  const box = remembered("notify", async () => {
    if (box.checked) await globalThis.Notification?.requestPermission();
    check();
  });
  const notify = (alarm, isNews) => {
    const options = { body: `${alarm.text}\n${zonedClock(alarm.time)}`, tag: alarm.id, renotify: isNews, requireInteraction: alarm.severity === "critical" };
    const notification = new Notification(`${alarm.severity.toUpperCase()}: ${alarmPlace(alarm)}`, options);
    notification.onclick = () => { focus(); location.hash = eventLink(alarm.located_by); };
    notification.onclose = () => shown.get(alarm.id)?.notification === notification && shown.delete(alarm.id);
    shown.set(alarm.id, { notification, revision: alarm.revision });
  };
  check();
  return (waiting, news) => {
    for (const [id, { notification }] of shown) if (!waiting.has(id)) { notification.close(); shown.delete(id); }
    check();
    if (!box.checked || hindrance()) return;
    try {
      // A first place is often revised within seconds, and must not stay on the screen.
      for (const alarm of waiting.values()) if (news.includes(alarm) || shown.get(alarm.id)?.revision < alarm.revision) notify(alarm, news.includes(alarm));
    } catch {
      showNotice("notify", "This browser gives no notifications from a page."); // as on phones
    }
  };
}

/** Returns a function for each new answer of `api/alarms`. What waits when the page opens is not news. */
function announcer() {
  const [play, notify, banner] = [alarmSound(), alarmNotifications(), byId("announcement")];
  let [before, waiting, announced] = [null, new Map(), []];
  const showBanner = (alarms) => {
    if (JSON.stringify(announced) === JSON.stringify(announced = alarms)) return;
    banner.hidden = !alarms.length;
    banner.replaceChildren();
    if (alarms.length) fill(banner, {}, [
      h("a", { href: eventLink(alarms[0].located_by) }, h("strong", {}, alarms.length > 1 ? `${alarms.length} new critical alarms. The latest: ` : "New critical alarm: "), alarms[0].text),
      h("button", { type: "button", onclick: () => showBanner([]) }, "Hide"),
    ]);
  };
  setInterval(() => [...waiting.values()].some((alarm) => alarm.severity === "critical") && play("critical"), REMIND_EVERY_MS);

  return (lists) => {
    // An alarm that moves up from beyond the end of a full list is not new.
    const last = before?.open_count > before?.open.length && before.open.at(-1);
    const wasBeyond = (alarm) => last && (rank(alarm) - rank(last) || +(alarm.time <= last.time)) > 0;
    const isNews = (alarm) => (waiting.has(alarm.id) ? rank(alarm) < rank(waiting.get(alarm.id)) : !wasBeyond(alarm));
    const news = before ? lists.open.filter(isNews) : [];
    if (news.length || lists.open_count > before?.open_count) play(news[0]?.severity ?? "minor");
    [before, waiting] = [lists, new Map(lists.open.map((alarm) => [alarm.id, alarm]))];
    showBanner([...new Set([...news, ...announced].map((alarm) => waiting.get(alarm.id)))].filter((alarm) => alarm?.severity === "critical"));
    notify(waiting, news);
  };
}
