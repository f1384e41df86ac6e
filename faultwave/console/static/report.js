"use strict";

const { view: reportView, network: reportNetwork } = JSON.parse(document.getElementById("data").textContent);
display.units = reportNetwork.units;
document.getElementById("page").append(
  eventPage(reportView, reportNetwork, []).element,
  h("p", { class: "muted" }, `faultwave report on ${reportNetwork.name}, event ${reportView.event.id}. Times are UTC.`),
);
// On paper nothing can be asked for later.
addEventListener("beforeprint", () => document.querySelectorAll(".show-all").forEach((button) => button.click()));
