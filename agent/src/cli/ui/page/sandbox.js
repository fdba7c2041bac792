// One sandbox: its state, counters, budgets and map.

/** @import { Budget, Detail, Expiring, SandboxRef, Status } from "./api.js" */
import { bytes, counted, el, number, relative, visible } from "./dom.js";
import { map } from "./map.js";

/** @param {Detail} detail */
function counters({ status, counts }) {
  const verb = status.state === "auditing" ? "Would be " : "";
  const refused = status.counters.proxy_failures_refused ?? 0;
  /** @type {[string, number, string][]} */
  const all = [
    [`${verb}denied`, counts.denied, "deny"],
    [`${verb}proxied`, counts.proxied, "proxy"],
    ["refused by the proxy", refused, "deny"],
    [`${verb}allowed`, counts.allowed, "allow"],
  ];
  const tiles = all.map(([title, count, tone]) =>
    el("div", { class: count > 0 ? tone : "" }, el("dt", {}, title), el("dd", {}, number(count))),
  );
  return el("dl", { class: "counters" }, ...tiles);
}

/** @param {Budget} budget */
function budgetRow({ policy, rule, limit, used, spent }) {
  const name = rule === undefined ? "Whole sandbox" : `${policy}/${rule}`;
  return el(
    "li",
    { class: spent ? "deny" : used > 0.8 * limit ? "warn" : "proxy" },
    el("span", { class: "name", title: visible(`Set by policy ${policy}`) }, name),
    el("small", {}, `${spent ? "spent, " : ""}${bytes(used)} of ${bytes(limit)}`),
    el("progress", { max: limit, value: spent ? limit : used, "aria-label": name }),
  );
}

/** @param {Expiring} expiring */
function expiringRow({ policy, rule, until }) {
  const time = new Date(until).getTime();
  return el(
    "li",
    {},
    el("span", { class: "name" }, `${policy}/${rule}`),
    el("small", { title: until }, `${time > Date.now() ? "ends" : "ended"} ${relative(time)}`),
  );
}

/** @param {Status} status */
function limits({ budgets = [], expiring = [] }) {
  const rows = [...budgets.map(budgetRow), ...expiring.map(expiringRow)];
  if (rows.length === 0) return [];
  return [el("h3", {}, "Budgets and time limits"), el("ul", { class: "limits" }, ...rows)];
}

/** @param {Status} status */
function warnings({ state, reason, measurement, warnings, conflicts }) {
  const unmeasured =
    state === "enforced" && measurement?.reason && `not measured, since ${measurement.reason}`;
  const all = [reason, unmeasured, ...warnings, ...conflicts];
  return all.map((text) => text && el("p", { class: "notice warn" }, text));
}

/**
 * Says what the map lacks.
 * @param {Detail} detail
 */
function omissions({ status, forgotten, recent_only }) {
  const lost = Object.entries(status.counters)
    .filter(([name]) => name.startsWith("dropped_events"))
    .reduce((sum, [, count]) => sum + count, 0);
  const notes = [
    recent_only && "The agent gave no totals, so the map counts only its recent events.",
    forgotten > 0 && `The map has dropped ${counted(forgotten, "older destination")}.`,
    lost > 0 && `Its counts lack ${counted(lost, "event")} that came too fast.`,
  ].filter(Boolean);
  return notes.length > 0 && el("p", { class: "hint" }, notes.join(" "));
}

/**
 * @param {SandboxRef} sandbox
 * @param {Detail | null} detail It is null until the first answer.
 * @param {Error | null} error Why the latest request failed.
 * @param {string | null} selected The key of the destination that is explained.
 */
export function sandboxView({ name, node }, detail, error, selected) {
  const title = el("h2", { title: visible(name) }, name);
  const problem = error && el("p", { class: "notice deny" }, error.message);
  if (!detail) return [title, problem || el("p", { class: "hint" }, "Loading…")];

  const { status, destinations } = detail;
  // A state that could not be refreshed may no longer be true.
  const state = error ? `last seen ${status.state}` : status.state;
  const summary = el(
    "p",
    { class: "summary", "data-key": "summary" },
    el("span", { class: `state ${error ? "" : status.state}` }, state),
    node && el("span", {}, `Node ${node}`),
    status.policies.length > 0 && el("span", {}, `Policies: ${status.policies.join(", ")}`),
  );
  return [
    title,
    summary,
    problem,
    ...warnings(status),
    counters(detail),
    ...limits(status),
    el("h3", {}, "Destinations"),
    destinations.length > 0
      ? map(destinations, status.budgets ?? [], selected)
      : el("p", { class: "hint" }, "It has dialled nothing yet."),
    omissions(detail),
  ];
}
