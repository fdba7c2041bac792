// Holds the page's state, and keeps it current.

/** @import { Destination, Overview, Problem, SandboxRef } from "./api.js" */
import * as api from "./api.js";
import { byId, counted, el, onClick, render } from "./dom.js";
import { copy, explanationView } from "./explanation.js";
import { SandboxList } from "./list.js";
import { keyOf } from "./map.js";
import { sandboxView } from "./sandbox.js";

/** The milliseconds between requests. In a cluster, each one passes through the API server. */
const INTERVALS = { node: { list: 2000, sandbox: 1000 }, cluster: { list: 10_000, sandbox: 3000 } };
const NAMED_PROBLEMS = 3;

/**
 * @typedef {object} Opened
 * @property {SandboxRef} sandbox
 * @property {api.Detail | null} detail
 * @property {Error | null} error
 * @property {Destination | null} explained
 * @property {() => void} stop
 */

/** @type {Opened | null} */
let opened = null;
let intervals = INTERVALS.node;
const list = new SandboxList(open);
const [sandboxPane, panel] = [byId("sandbox"), byId("explanation")];

/**
 * @param {Problem[]} problems
 * @param {string} what
 */
function notices(problems, what) {
  const lines = problems
    .slice(0, NAMED_PROBLEMS)
    .map(({ node, reason }) => `${node ?? "The agent"} ${what}: ${reason}`);
  const others = problems.slice(NAMED_PROBLEMS).map(({ node }) => node);
  if (others.length > 0) lines.push(`So it is with ${others.join(", ")}`);
  return lines.map((line) => el("p", { class: "notice warn" }, line));
}

/** @param {Overview | Error} overview */
function showOverview(overview) {
  document.body.classList.toggle("stale", overview instanceof Error);
  if (overview instanceof Error) {
    const text = `The page is not being updated: ${overview.message}`;
    render(byId("problems"), el("p", { class: "notice deny" }, text));
    return;
  }
  const { cluster, nodes, sandboxes, unanswered, not_ready } = overview;
  intervals = cluster ? INTERVALS.cluster : INTERVALS.node;
  render(byId("scope"), cluster ? `Cluster, ${counted(nodes, "node")}` : "This node");
  render(
    byId("problems"),
    ...notices(unanswered, "does not answer, so the list is partial"),
    ...notices(not_ready, "is not ready"),
  );
  list.update(sandboxes);
  if (opened) return;
  if (sandboxes[0]) open(sandboxes[0]);
  else render(sandboxPane, el("p", { class: "hint" }, "No policy selects a sandbox here."));
}

function showSandbox() {
  if (!opened) return;
  const { sandbox, detail, error, explained } = opened;
  render(sandboxPane, ...sandboxView(sandbox, detail, error, explained && keyOf(explained)));
  panel.hidden = !explained;
}

/** @param {SandboxRef} sandbox */
function open({ name, node }) {
  if (opened?.sandbox.name === name && opened.sandbox.node === node) return;
  opened?.stop();
  const sandbox = { name, node };
  const refresh = async () => {
    const answer = await api.detail(sandbox);
    if (opened?.sandbox !== sandbox) return;
    opened.error = answer instanceof Error ? answer : null;
    opened.detail = answer instanceof Error ? opened.detail : answer;
    showSandbox();
  };
  const stop = api.poll(() => intervals.sandbox, refresh);
  opened = { sandbox, detail: null, error: null, explained: null, stop };
  history.replaceState(null, "", `#${api.query(sandbox)}`);
  list.select(sandbox);
  showSandbox();
}

/**
 * @param {string} key
 * @param {Element} button
 */
async function explain(key, button) {
  const destination = opened?.detail?.destinations.find((one) => keyOf(one) === key);
  if (!opened || !destination) return;
  opened.explained = destination;
  showSandbox();
  render(panel, ...explanationView(destination, null));
  panel.focus();
  if (!destination.explainable) return;
  const answer = await api.explain(opened.sandbox, destination);
  if (opened.explained !== destination) return;
  render(panel, ...explanationView(destination, answer));
  button.scrollIntoView({ block: "nearest" });
}

function closeExplanation() {
  if (!opened?.explained) return;
  const button = sandboxPane.querySelector("[aria-expanded=true]");
  opened.explained = null;
  showSandbox();
  if (button instanceof HTMLElement) button.focus();
}

function followAddress() {
  api.takeToken();
  const named = new URLSearchParams(location.hash.slice(1));
  const name = named.get("name");
  if (name !== null) open({ name, node: named.get("node") });
}

onClick(sandboxPane, "data-destination", explain);
onClick(panel, "data-copy", copy);
onClick(panel, "data-close", closeExplanation);
addEventListener("keydown", ({ key }) => key === "Escape" && closeExplanation());
addEventListener("hashchange", followAddress);
followAddress();
api.poll(
  () => intervals.list,
  async () => showOverview(await api.overview()),
);
