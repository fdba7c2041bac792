// The map of one sandbox: lines lead from it to each route, and from there to the destinations.

/** @import { Budget, Destination } from "./api.js" */
import { bytes, el, number, relative, visible } from "./dom.js";

const ROW_HEIGHT = 46;
const ROUTE_GAP = 14;

/** Refusals come first, since they are what an operator looks for. */
const ROUTES = [
  { id: "deny", title: "Stopped", audited: "Would stop" },
  { id: "proxy", title: "Proxy", audited: "Would proxy" },
  { id: "allow", title: "Direct", audited: "Would allow" },
];

/** @param {Destination} destination */
export function keyOf({ label, protocol, verdict, outcome }) {
  return [label, protocol, verdict, outcome].join(" ");
}

/**
 * The class that gives a destination its colour.
 * @param {Destination} destination
 */
export function tone({ verdict, failed, audit, outcome }) {
  if (audit) return verdict === "deny" ? "warn" : verdict;
  if (outcome === "failed") return "warn";
  return failed ? "deny" : verdict;
}

/** @param {Destination[]} destinations */
function total(destinations) {
  return destinations.reduce((sum, { count }) => sum + count, 0);
}

/**
 * Lines from the middle of the left edge to points on the right one. A busier line is wider.
 * @param {number} height
 * @param {{y: number, count: number, tone: string}[]} ends
 */
function lines(height, ends) {
  const paths = ends.map(({ y, count, tone }) =>
    el("path", {
      class: tone,
      d: `M0 ${height / 2} C50 ${height / 2} 50 ${y} 100 ${y}`,
      "stroke-width": Math.min(1.25 + Math.log10(count), 5).toFixed(2),
    }),
  );
  const box = { height, viewBox: `0 0 100 ${height}`, preserveAspectRatio: "none" };
  return el("svg", { ...box, "aria-hidden": true }, ...paths);
}

/**
 * @param {Destination} destination
 * @param {Budget[]} budgets
 * @param {string | null} selected
 */
function endpoint(destination, budgets, selected) {
  const { label, protocol, outcome, count, sent, received, rule, time } = destination;
  const budget = budgets.find((one) => one.policy === rule?.policy && one.rule === rule.name);
  const facts = [
    protocol,
    rule && `rule ${rule.policy}/${rule.name}`,
    budget?.spent && "budget spent",
    budget?.spent === false && `${bytes(Math.max(budget.limit - budget.used, 0))} of budget left`,
    !budget && sent + received > 0 && `${bytes(sent)} sent, ${bytes(received)} received`,
  ];
  const key = keyOf(destination);
  const attributes = {
    class: `destination ${tone(destination)}`,
    title: visible(label),
    "data-key": key,
    "data-destination": key,
    "aria-expanded": key === selected,
    "aria-controls": "explanation",
  };
  return el(
    "button",
    attributes,
    el("span", { class: "name" }, label),
    el("span", { class: "outcome" }, `${number(count)} ${outcome}`),
    el("small", {}, facts.filter(Boolean).join(" · ")),
    el("small", { class: "time" }, relative(Math.min(time, Date.now()))),
  );
}

/**
 * @param {Destination[]} destinations
 * @param {Budget[]} budgets
 * @param {string | null} selected The key of the destination that is explained.
 */
export function map(destinations, budgets, selected) {
  // The order does not depend on counts or times, so nothing moves under the pointer.
  const sorted = destinations.toSorted((a, b) =>
    keyOf(a).localeCompare(keyOf(b), "en", { numeric: true }),
  );
  const routes = ROUTES.map((route) => ({
    ...route,
    ends: sorted.filter(({ verdict }) => verdict === route.id),
  })).filter(({ ends }) => ends.length > 0);

  let height = -ROUTE_GAP;
  const trunks = routes.map(({ id, ends }) => {
    height += ROUTE_GAP + ends.length * ROW_HEIGHT;
    return { y: height - (ends.length * ROW_HEIGHT) / 2, count: total(ends), tone: id };
  });
  const branches = routes.map(({ id, title, audited, ends }) => {
    const points = ends.map((end, index) => ({
      y: (index + 0.5) * ROW_HEIGHT,
      count: end.count,
      tone: tone(end),
    }));
    const name = ends.every(({ audit }) => audit) ? audited : title;
    return el(
      "div",
      { class: "route", role: "group", "aria-label": name, "data-key": id },
      el("div", { class: `hub ${id}` }, name),
      lines(ends.length * ROW_HEIGHT, points),
      el("div", { class: "ends" }, ...ends.map((end) => endpoint(end, budgets, selected))),
    );
  });
  return el(
    "div",
    { class: "map", "data-key": "map", style: `--row: ${ROW_HEIGHT}px; --gap: ${ROUTE_GAP}px` },
    el("div", { class: "hub" }, "Sandbox"),
    lines(height, trunks),
    el("div", { class: "routes" }, ...branches),
  );
}
