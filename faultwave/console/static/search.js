"use strict";
// Finding a line, a substation or a tower by typing part of its name.

// A list longer than this is quicker to search than to scroll.
const MOST_LISTED_LINES = 30;
const TYPING_PAUSE_MS = 80;
let searchBoxes = 0;

/** A combobox. The arrow keys move, Enter chooses, and Escape closes. `flags` go to `api/search`. */
function searchBox(attributes, flags, onChoose) {
  const list = h("ul", { id: `matches-${++searchBoxes}`, role: "listbox", "aria-label": "Matches", hidden: true, onmousedown: (press) => press.preventDefault() });
  const input = h("input", { ...attributes, role: "combobox", "aria-controls": list.id, "aria-expanded": "false", "aria-autocomplete": "list", autocomplete: "off", autocapitalize: "off", spellcheck: "false", maxlength: 200 });
  let [matches, active, listedFor, timer] = [[], 0, null, null];
  const close = () => {
    clearTimeout(timer);
    [list.hidden, input.ariaExpanded, matches, listedFor] = [true, "false", [], null];
    input.removeAttribute("aria-activedescendant");
  };
  const choose = (match) => { close(); onChoose(match, input); };
  const point = (index) => {
    active = (index + matches.length) % matches.length;
    [...list.children].forEach((option, at) => { option.ariaSelected = String(at === active); });
    input.setAttribute("aria-activedescendant", list.children[active].id);
    list.children[active].scrollIntoView({ block: "nearest" });
  };
  const look = async () => {
    const text = input.value;
    if (!text.trim()) return close();
    let nothing = "No line, substation or tower matches.";
    const found = await get(`api/search?${new URLSearchParams({ q: text, ...flags })}`).catch((failure) => { nothing = `The search failed: ${failure.message}`; return []; });
    if (text !== input.value || document.activeElement !== input) return;
    [matches, listedFor, list.hidden, input.ariaExpanded] = [found, text, false, "true"];
    list.replaceChildren(...matches.map((match, index) => h("li", { id: `${list.id}-${index}`, role: "option", onclick: (click) => { click.preventDefault(); choose(match); } },
      h("strong", {}, match.id), " ", h("span", { class: "muted" }, match.kind === "tower" ? `tower on ${match.line}` : match.kind))));
    if (matches.length) point(0);
    else list.append(h("li", { class: "muted", role: "status" }, nothing));
  };
  const onKey = async (key) => {
    if (key.key === "Escape") return close();
    const step = { ArrowDown: 1, ArrowUp: -1, Enter: 0 }[key.key];
    if (step == null || key.isComposing || !input.value.trim()) return;
    key.preventDefault();
    clearTimeout(timer);
    // A quick typist's Enter must not choose from the list of an earlier letter.
    const wasListed = listedFor === input.value;
    if (!wasListed) await look();
    if (listedFor !== input.value || !matches.length) return;
    if (!step) choose(matches[active]);
    else if (wasListed) point(active + step);
  };
  fill(input, { oninput: () => { clearTimeout(timer); timer = setTimeout(look, TYPING_PAUSE_MS); }, onkeydown: onKey, onblur: close }, []);
  return h("div", { class: "search" }, input, list);
}

/** The field `line` of a form. `blank` names the choice of none, where there is one. */
function linePicker(network, chosen, onChoose, blank) {
  if (network.lines.length <= MOST_LISTED_LINES)
    return field("Line", choice("line", [...(blank ? [["", blank]] : []), ...network.lines.map((line) => [line.id, line.id])], chosen));
  return field("Line", searchBox({ name: "line", value: chosen, placeholder: blank, "aria-label": "Line", required: !blank }, { on_lines: 1 }, (match, input) => {
    input.value = match.line;
    onChoose(match);
  }));
}

function startSearch() {
  const box = searchBox({ placeholder: "Line, substation or tower", "aria-label": "Search", "aria-keyshortcuts": "/" }, {}, (match, input) => {
    input.value = "";
    input.blur();
    location.hash = match.kind === "substation" ? `#/lines?${new URLSearchParams({ substation: match.id })}` : lineLink(match.line, match.kind === "tower" ? { tower: match.id } : {});
  });
  document.getElementById("search").append(box);
  addEventListener("keydown", (key) => {
    if (key.key !== "/" || key.ctrlKey || key.metaKey || key.target.closest("input, select, textarea")) return;
    key.preventDefault();
    box.querySelector("input").focus();
  });
}

startSearch();
