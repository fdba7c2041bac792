// The panel that explains one destination, with the rules and commands to copy.

/** @import { Destination, Explanation } from "./api.js" */
/** @import { Child } from "./dom.js" */
import { el, number, relative } from "./dom.js";
import { tone } from "./map.js";

/**
 * The agent puts each rule and command between backticks. Nothing else in a remedy is offered for
 * copying, and no text from an event ever is.
 * @param {string} text
 */
function remedy(text) {
  return text.split(/`((?:allow:|culvert|kubectl) [^`]*)`[.,]?/).map((part, index) => {
    if (index % 2 === 0) return part;
    const copy = el("button", { "data-copy": part, "aria-live": "polite" }, "Copy");
    return el("div", { class: "snippet" }, el("code", {}, part), copy);
  });
}

/**
 * @param {string} title
 * @param {Child[]} contents
 */
function field(title, ...contents) {
  return contents.some(Boolean) ? [el("dt", {}, title), el("dd", {}, ...contents)] : [];
}

/** @param {Explanation | Error | null} answer */
function fields(answer) {
  if (answer === null) return [];
  if (answer instanceof Error) return field("Error", answer.message);
  const verdict = answer.audit ? `${answer.verdict} once enforced` : answer.verdict;
  return [
    ...field("Verdict now", el("strong", {}, verdict), `: ${answer.reason}`),
    ...field("To change it", ...remedy(answer.remedy ?? "")),
    ...field("Notes", ...answer.notes.map((note) => el("div", {}, note))),
  ];
}

/**
 * @param {Destination} destination
 * @param {Explanation | Error | null} answer It is null until the agent has answered.
 */
export function explanationView(destination, answer) {
  const { label, protocol, outcome, count, details, time } = destination;
  const when = relative(Math.min(time, Date.now()));
  return [
    el(
      "div",
      { class: `title ${tone(destination)}` },
      el("h3", {}, `${protocol} ${label}`),
      el("span", { class: "outcome" }, `${number(count)} ${outcome}`),
      el("button", { "data-close": "", "aria-keyshortcuts": "Escape" }, "Close"),
    ),
    el(
      "dl",
      {},
      ...field("Last try", [when, ...details.split("  ")].filter(Boolean).join(" · ")),
      ...fields(answer),
    ),
  ];
}

/**
 * @param {string} text
 * @param {Element} button
 */
export async function copy(text, button) {
  try {
    await navigator.clipboard.writeText(text);
    button.textContent = "Copied";
  } catch {
    getSelection()?.selectAllChildren(button.previousElementSibling ?? button);
    button.textContent = "Selected";
  }
}
