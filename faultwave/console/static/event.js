"use strict";
// An event's page. The console and the report share it.

const FLAG_TEXTS = {
  unconfirmed: "Unconfirmed: the data cannot tell a fault from a passing surge",
  ambiguous: "Other places fit about as well",
  methods_disagree: "The methods disagree",
  weak_evidence: "The evidence for this place is weak",
  maybe_external: "It may be on a line that the grid does not list",
  clocks_overruled: "Reflections contradict the clocks, and were believed",
  at_tap: "It is at this tap, or along a lateral with no sensor",
  at_joint: "It is at a cable joint",
  no_front: "There was no front to time",
  preliminary: "Placed by first arrivals alone: a revision with reflections and impedance follows",
  lightning: "It began with a lightning stroke, which may have hit some spans from the flashover",
  impedance_disagrees: "The impedance puts the fault elsewhere than the waves do: if nothing is found here, patrol the alternative",
  chosen_by_impedance: "One end's reflections allowed several places, and the impedance chose this one",
  slow_record: "An ordinary relay's record, too slow to show waves",
  place_of_earlier_fault: "The closing wave gave no place, so this is the place of the fault before it",
};

const FIT_TEXTS = {
  first_arrivals: "combined fit of first arrivals",
  first_arrivals_and_reflections: "combined fit of first arrivals and reflections",
  reflections: "combined fit of reflections",
  dc_fit: "least-squares fit of the DC loop",
};

const METHOD_TEXTS = {
  impedance_two_ended: "impedance from both ends",
  impedance_one_ended: "impedance from one end",
};

const methodText = (method) => METHOD_TEXTS[method] ?? words(method);
const isByImpedance = (event) => event.answer_from === "impedance";

/** An event from an earlier release does not say what gave its answer. */
const answerText = (event) => FIT_TEXTS[event.answer_from] ??
  { method: event.method && `${methodText(event.method)} alone`, impedance: METHOD_TEXTS[event.method], earlier_fault: "the earlier fault's place" }[event.answer_from];

const MISTAKE_TEXTS = {
  length_mismatch: (line) => `The waves contradict the length of ${line}: correct its length_km or velocity_km_per_ms`,
  phase_order: (sensor) => `${sensor} has its phases in another order than the far end: correct its channels`,
  reversed_wiring: (line) => `A sensor on ${line} is wired in reverse: check CT polarity and channels at each end`,
};

function flagText(flag) {
  const [name, ...rest] = flag.split(":");
  if (Object.hasOwn(MISTAKE_TEXTS, name)) return MISTAKE_TEXTS[name](rest.join(":"));
  const hours = name === "clock_offset" ? parseInt(rest.at(-1), 10) / 3600 : 0;
  if (hours && Number.isInteger(4 * hours) && Math.abs(hours) <= 26)
    return `${rest.slice(0, -1).join(":")} stamps ${Math.abs(hours)} h ${hours > 0 ? "ahead" : "behind"}, as on local time: set its utc_offset`;
  if (name === "ct_saturated") return `A current transformer of ${rest.join(":")} saturated, so the impedance is less sure`;
  if (name === "lined_up") return `The clock of ${rest.slice(0, -1).join(":")} was off by ${rest.at(-1).replace("ms", " ms")}, so its record was lined up by its shape`;
  if (name === "dead") return `Dead channel: ${rest.join(" ")}`;
  return FLAG_TEXTS[flag] ?? (rest.length ? `${words(name)}: ${rest.join(" ")}` : words(name));
}

const placeText = (event) =>
  event.distance_km == null ? (event.line ?? "no place") : `${event.line}, ${length(event.distance_km, 3)} ± ${shortLength(event.uncertainty_km)}`;

const markOf = (event, tone, href) =>
  ({ ...event, tone, href, title: event.text ?? placeText(event), label: tone !== "faint" && event.site?.tower });

const currentText = (amperes) => (amperes < 1000 ? `${amperes} A` : `${amperes / 1000} kA`);

const CABLE_WARNINGS = { yes: "In cable: do not reclose", possible: "May be in cable: do not reclose unchecked" };

/** A report stands alone, so it names the other event and has no link. */
function permanentBanner(view, hasLinks) {
  const { event } = view;
  const other = (id, text) => id && [" ", hasLinks ? h("a", { href: eventLink(id) }, text) : `${text} is event ${id}`, "."];
  return (event.follows != null || event.reclose === "failed") && h("p", { class: "banner" },
    "Permanent: a breaker closed onto the fault.", other(event.follows, "The earlier fault"), other(view.followed_by, "The failed reclose"));
}

/** Impedance cannot name a tower, so its headline is the whole stretch to patrol. */
function stretchText({ site, uncertainty_km }) {
  if (site.tower) return `Towers ${site.first_tower} to ${site.last_tower}`;
  const [low, high] = [site.from_km - Math.min(uncertainty_km, site.from_km), site.from_km + Math.min(uncertainty_km, site.to_km)];
  return `${inUnits(low).toFixed(2)} to ${length(high)} from ${site.from_bus}`;
}

function alternativeItem(other, site) {
  const stretch = site?.tower && site.first_tower !== site.last_tower && `patrol ${site.first_tower} to ${site.last_tower}`;
  return h("li", {},
    site?.tower && [h("strong", {}, `Tower ${site.tower}`), " "],
    [placeText(other) + (site ? ` from ${site.from_bus}` : ""), stretch, site?.medium === "cable" && "in cable"].filter(Boolean).join("; "),
    " ", geoLink(site?.tower_position, "Map"));
}

/** `alarm` and `report` are the console's own. */
function summary(view, { alarm, report }) {
  const { event } = view;
  const site = event.site;
  const fact = (name, value) => value != null && h("div", {}, h("dt", {}, name), h("dd", {}, value));
  const headline = site?.tower ? `Tower ${site.tower}` : site ? `${length(site.from_km)} from ${site.from_bus}` : event.distance_km == null ? "No place" : placeText(event);
  const side = site?.tower && Math.abs(site.past_tower_km) >= 0.005 &&
    `${shortLength(Math.abs(site.past_tower_km))} toward ${site.past_tower_km > 0 ? site.to_bus : site.from_bus}`;
  const cautions = [
    event.reason,
    ...event.flags.map(flagText),
    event.missing_sensors.length > 0 && `Silent: ${event.missing_sensors.join(", ")}`,
    view.is_other_grid && "Located under another version of the grid file",
  ].filter(Boolean);
  return h("section", { class: `panel summary ${event.kind}` },
    h("p", { class: "kicker" }, [event.kind, event.phases, event.line && `on ${event.line}`].filter(Boolean).join(" ")),
    site && isByImpedance(event)
      ? h("h1", {}, stretchText(event), site.tower && h("small", {}, `likeliest near ${site.tower}`))
      : h("h1", {}, headline, side && h("small", {}, side)),
    view.cable !== "no" && h("p", { class: "banner" }, CABLE_WARNINGS[view.cable]),
    permanentBanner(view, report != null),
    alarm,
    h("dl", {},
      fact("Patrol", site?.tower && `${site.first_tower} to ${site.last_tower}`),
      fact("95 % interval", site && `± ${shortLength(event.uncertainty_km)}`),
      site && [fact(`From ${site.from_bus}`, length(site.from_km, 3)), fact(`From ${site.to_bus}`, length(site.to_km, 3))],
      fact("Coordinates", site?.latitude == null ? null : `${site.latitude.toFixed(5)}, ${site.longitude.toFixed(5)}`),
      fact(`Time (${zoneLabel()})`, clock(event.time, 26)),
      event.answer_from ? fact("Answer from", answerText(event)) : fact("Method", event.method && methodText(event.method)),
      fact("Fault current", event.fault_current_a == null ? null : currentText(event.fault_current_a)),
      fact("Cleared after", event.cleared_after_ms == null ? null : `${event.cleared_after_ms} ms`),
      fact("Reclose", event.reclose),
      fact("Fault resistance", event.fault_ohm == null ? null : `${event.fault_ohm} Ω`),
      fact("Crew found", view.findings[0] && (view.findings[0].tower ?? length(view.findings[0].distance_km, 3)))),
    cautions.length > 0 && h("ul", { class: "cautions" }, cautions.map((text) => h("li", {}, text))),
    event.alternatives.length > 0 && [h("h2", {}, "Alternatives"), h("ol", { class: "alternatives" }, event.alternatives.map((other, index) => alternativeItem(other, view.alternative_sites[index])))],
    h("p", { class: "actions" }, geoLink(view.tower_position, site?.tower ? `Navigate to ${site.tower}` : "Navigate there", "button"), report));
}

function declinedByReason(event) {
  const methods = new Map();
  for (const { reason, method } of event.declined) methods.set(reason, [...(methods.get(reason) ?? []), methodText(method)]);
  return [...methods];
}

const methodsTable = (event) => cardTable(["Method", ">Distance", ">±", "Sensors, or why it declined"], [
  ...(event.answer_from ? [["answer", length(event.distance_km, 3), shortLength(event.uncertainty_km), answerText(event)].map((text) => h("strong", {}, text))] : []),
  ...event.estimates.map((one) => [methodText(one.method), (one.line === event.line ? "" : `${one.line} `) + length(one.distance_km, 3), shortLength(one.uncertainty_km),
    [one.sensors.length > 3 ? `${one.sensors.length} sensors` : one.sensors.join(", "), one.details?.fault_ohm != null && `fault ${one.details.fault_ohm.toFixed(1)} Ω`, ...one.flags.map(words)].filter(Boolean).join("; ")]),
  ...declinedByReason(event).map(([reason, methods]) => [methods.join(", "), "", "", reason].map((text) => h("span", { class: "muted" }, text)))]);

const fitNote = (event) => event.answer_from in FIT_TEXTS && h("p", { class: "muted" },
  "The fit weighs all its measurements together, while each method applies its own formula to some of them, so their distances can differ.");

function findingsTable(view) {
  const missKm = (found) => (found.line === view.event.line && view.event.distance_km != null ? Math.abs(found.distance_km - view.event.distance_km) : null);
  return view.findings.length > 0 && cardTable([`Entered (${zoneLabel()})`, "By", "Place", ">We were off", "Note"], view.findings.map((found) =>
    [clockOf(found.at_ms), found.by || null, [found.line, found.tower, length(found.distance_km, 3)].filter(Boolean).join(", "), shortLength(missKm(found)), found.note]));
}

function correctionsTable(view) {
  const moved = (edit) => `${edit.sensor} front ${edit.front + 1} by ${(edit.shift_ns / 1000).toFixed(2)} µs`;
  const outcome = (result) => [
    h("strong", {}, [result.site?.tower, placeText(result)].filter(Boolean).join(", ")),
    h("div", { class: "muted" }, [...result.estimates.map((one) => `${methodText(one.method)} ${length(one.distance_km, 3)}`), ...result.flags.map(flagText)].join("; "))];
  return view.corrections.length > 0 && cardTable([`Entered (${zoneLabel()})`, "By", "Moved", "Located again at", "Note"], view.corrections.map((one) =>
    [clockOf(one.at_ms), one.by || null, one.edits.map(moved).join("; "), outcome(one.result), one.note]));
}

/** The faulted line's sensors first, as among the plots. */
function arrivalsPanel(view, hasFronts) {
  const order = new Map(view.sensors.map((sensor, index) => [sensor.capture, index]));
  const arrivals = [...view.event.arrivals].sort((a, b) => order.get(a.capture) - order.get(b.capture));
  return hasFronts
    ? panel("First arrivals", longTable(["Sensor", `As stamped (${zoneLabel()})`, ">Residual", "Used"], arrivals, (one) =>
      [one.sensor, clock(one.time, 29), one.residual_ns == null ? null : `${one.residual_ns} ns`, one.used ? "yes" : "no"]))
    : panel("Records", longTable(["Sensor", `First sample, as stamped (${zoneLabel()})`], arrivals, (one) => [one.sensor, clock(one.time, 23)]));
}

/** `forms` are the console's own: a report has none. */
function eventPage(view, network, troubles, forms = {}) {
  const { event } = view;
  const map = networkFigure(around(network, [event, ...event.alternatives].map((place) => place.line)));
  const silent = event.missing_sensors.map((sensor) => ({ sensor, text: `${sensor} did not report this event` }));
  map.show([markOf(event, event.kind === "fault" ? "open" : "closed"), ...event.alternatives.map((other) => markOf(other, "faint"))], [...silent, ...troubles]);
  const notes = (title, list, form) => (list || form) && panel(title, list, form);
  const hasFronts = view.sensors.some((sensor) => sensor.is_oscillogram === false);
  const methods = panel("Methods", estimatesFigure(event, network), methodsTable(event), fitNote(event));
  const hasLattice = hasFronts && !isByImpedance(event);
  return {
    element: h("div", { class: "event" },
      h("div", { class: "columns" }, summary(view, forms), h("section", { class: "panel" }, map.element)),
      view.incident && incidentPanel(view),
      !hasLattice && methods,
      waveformsPanel(view, forms),
      notes("Corrected fronts", correctionsTable(view), forms.correction),
      hasLattice && h("div", { class: "columns even" }, panel("Bewley lattice", latticeFigure(view, network)), methods),
      notes("What the crew found", findingsTable(view), forms.finding),
      h("div", { class: "columns even" },
        arrivalsPanel(view, hasFronts),
        panel("Revisions", longTable([">Revision", "Kind", "Place", ">Sensors"], view.revisions, (one) =>
          [one.revision, one.kind, placeText(one), one.arrivals.length])))),
  };
}
