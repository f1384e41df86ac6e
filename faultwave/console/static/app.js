"use strict";
// Chooses the page from the address, and keeps it up to date.

// The console speaks every 5 s. A page that has heard nothing for this long must not look live.
const LOST_AFTER_MS = 12_000;
const RETRY_MS = 3_000;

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

/** One line for each `name`, under the header, until its text is no more. */
function showNotice(name, text) {
  const line = byId(`${name}-notice`);
  if (line.textContent !== (text || "")) Object.assign(line, { textContent: text || "", hidden: !text });
}

/** One call of `load` at a time, and one more if any was asked for meanwhile. */
function inTurn(load) {
  let [isLoading, isStale] = [false, false];
  return async () => {
    isStale = true;
    if (isLoading) return;
    try {
      for (isLoading = true; isStale;) {
        isStale = false;
        await load();
      }
    } finally {
      isLoading = false;
    }
  };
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
      showNotice("sharing", state.unshared && `Acknowledgements are kept here, but not shared with other consoles for now: ${state.unshared}`);
      if (state.changes !== changes) onChange();
      changes = state.changes;
      expect();
    };
    expect();
  };
  connect();
}

async function start() {
  // Before any wait, or a name typed meanwhile would be wiped.
  byId("operator").value = localStorage.getItem("operator") ?? "";
  byId("operator").oninput = (typed) => localStorage.setItem("operator", typed.target.value);
  const network = await get("api/network");
  let [page, retry] = [null, null];
  const announce = announcer();

  const refresh = inTurn(async () => {
    const current = page;
    await current.refresh().then(() => current.failure.remove(), (failure) => {
      current.failure.textContent = failure.message;
      if (current === page) byId("page").prepend(current.failure);
    });
  });

  // Apart from the page's own load, so that a slow page holds no alarm up.
  const watchAlarms = inTurn(async () => {
    const lists = await get("api/alarms").catch(() => null);
    clearTimeout(retry);
    if (!lists) return void (retry = setTimeout(watchAlarms, RETRY_MS));
    Object.assign(byId("open-count"), { textContent: lists.open_count, hidden: !lists.open_count });
    document.title = lists.open_count ? `(${lists.open_count}) faultwave` : "faultwave";
    announce(lists);
  });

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
  byId("zone").options[1].text = `${zoneLabel("local")} (local)`;
  byId("zone").value = display.zone = localStorage.getItem("zone") === "local" ? "local" : "utc";
  byId("zone").onchange = (changed) => { localStorage.setItem("zone", display.zone = changed.target.value); route(); };
  addEventListener("hashchange", route);
  route();
  watchAlarms();
  listen(() => { watchAlarms(); refresh(); });
}

start().catch((failure) => showStatus("No connection", `The console cannot be reached: ${failure.message}`));
