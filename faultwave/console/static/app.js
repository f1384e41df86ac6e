"use strict";
// Chooses the page from the address, and keeps it up to date.

// The console speaks every 5 s. A page that has heard nothing for this long must not look live.
const LOST_AFTER_MS = 12_000;

const byId = (id) => document.getElementById(id);

async function answer(response) {
  if (response.status === 401) location.replace("login");
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

const get = (path) => fetch(path).then(answer);
const post = (path, content) =>
  fetch(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify({ ...content, by: byId("operator").value }) }).then(answer);

function showStatus(text, trouble) {
  byId("status").textContent = text;
  byId("status").className = trouble ? "lost" : "";
  byId("trouble").textContent = trouble ?? "";
  byId("trouble").hidden = !trouble;
}

function listen(onChange) {
  let [changes, source, watchdog] = [null, null, null];
  const lost = () => {
    changes = null;
    showStatus("No connection", "The console cannot be reached. What you see may be out of date.");
  };
  const expect = () => {
    clearTimeout(watchdog);
    watchdog = setTimeout(() => { lost(); connect(); onChange(); }, LOST_AFTER_MS);
  };
  const connect = () => {
    source?.close();
    source = new EventSource("api/stream");
    source.onerror = lost;
    source.onmessage = (message) => {
      const state = JSON.parse(message.data);
      showStatus(state.trouble ? "No feed" : state.source, state.trouble && `No new events are coming in: ${state.trouble}`);
      if (state.changes !== changes) onChange();
      changes = state.changes;
      expect();
    };
    expect();
  };
  connect();
}

async function start() {
  const network = await get("api/network");
  let page = null;
  let [isLoading, isStale] = [false, false];

  // One load at a time, and one more if anything changed meanwhile.
  const refresh = async () => {
    isStale = true;
    if (isLoading) return;
    for (isLoading = true; isStale;) {
      isStale = false;
      const current = page;
      await current.refresh().then(() => current.failure.remove(), (failure) => {
        current.failure.textContent = failure.message;
        if (current === page) byId("page").prepend(current.failure);
      });
      const count = (await get("api/alarms").catch(() => null))?.open_count;
      if (count == null) continue;
      Object.assign(byId("open-count"), { textContent: count, hidden: !count });
      document.title = count ? `(${count}) faultwave` : "faultwave";
    }
    isLoading = false;
  };

  const route = () => {
    const [path, search] = location.hash.slice(2).split("?");
    const [name, id] = path.split("/");
    const query = new URLSearchParams(search);
    const pages = { event: () => liveEventPage(network, decodeURIComponent(id)), history: () => historyPage(network, query), lines: () => linesPage(network, query) };
    const chosen = Object.hasOwn(pages, name) ? name : "overview";
    page = { ...(pages[chosen] ?? (() => overviewPage(network)))(), failure: h("p", { class: "error", role: "alert" }) };
    document.querySelectorAll("nav a").forEach((link) => link.classList.toggle("current", link.dataset.page === chosen));
    byId("page").replaceChildren(page.element);
    scrollTo(0, 0);
    refresh();
  };

  const units = localStorage.getItem("units");
  byId("grid-name").textContent = network.name;
  byId("units").value = display.units = Object.hasOwn(KM_PER_UNIT, units) ? units : network.units;
  byId("units").onchange = (changed) => { localStorage.setItem("units", display.units = changed.target.value); route(); };
  byId("zone").value = display.zone = localStorage.getItem("zone") === "local" ? "local" : "utc";
  byId("zone").onchange = (changed) => { localStorage.setItem("zone", display.zone = changed.target.value); route(); };
  byId("operator").value = localStorage.getItem("operator") ?? "";
  byId("operator").oninput = (typed) => localStorage.setItem("operator", typed.target.value);
  addEventListener("hashchange", route);
  route();
  listen(refresh);
}

start().catch((failure) => showStatus("No connection", `The console cannot be reached: ${failure.message}`));
