// The list of sandboxes. Only the rows in view exist, so its cost does not grow with their number.

/** @import { SandboxRef, Summary } from "./api.js" */
import { byId, counted, el, number, onClick, render, visible } from "./dom.js";

const ROW_HEIGHT = 48;
/** How many rows are drawn beyond each edge. */
const MARGIN = 6;
/** How long the arrow keys must rest before the sandbox is opened, in milliseconds. */
const KEY_DELAY = 120;
const STATES = ["enforced", "fenced", "auditing", "pending", "degraded", "quarantined"];

export class SandboxList {
  /** @type {Summary[]} */
  #all = [];
  /** @type {Summary[]} */
  #shown = [];
  /** @type {SandboxRef | null} */
  #selected = null;
  #state = "";
  #keyTimer = 0;
  #list = byId("list");
  #search = /** @type {HTMLInputElement} */ (byId("search"));
  #order = /** @type {HTMLSelectElement} */ (byId("order"));
  #open;

  /** @param {(sandbox: SandboxRef) => void} open */
  constructor(open) {
    this.#open = open;
    const refilter = () => {
      this.#list.scrollTop = 0;
      this.#filter();
    };
    this.#search.addEventListener("input", refilter);
    this.#order.addEventListener("change", refilter);
    onClick(byId("states"), "data-key", (state) => {
      this.#state = state === this.#state ? "" : state;
      refilter();
    });
    onClick(this.#list, "aria-posinset", (position) => this.#choose(Number(position) - 1, 0));
    this.#list.addEventListener("scroll", () => this.#draw());
    this.#list.addEventListener("keydown", (event) => this.#move(event));
    new ResizeObserver(() => this.#draw()).observe(this.#list);
    this.#search.addEventListener("keydown", (event) => {
      if (event.key !== "Enter" && event.key !== "ArrowDown") return;
      event.preventDefault();
      this.#list.focus();
      this.#choose(0, 0);
    });
    addEventListener("keydown", (event) => {
      if (event.key !== "/" || event.target === this.#search) return;
      event.preventDefault();
      this.#search.focus();
      this.#search.select();
    });
  }

  /** @param {Summary[]} sandboxes They are sorted by name. */
  update(sandboxes) {
    this.#all = sandboxes;
    this.#filter();
  }

  /** @param {SandboxRef} sandbox */
  select(sandbox) {
    this.#selected = sandbox;
    this.#draw();
  }

  #filter() {
    const words = this.#search.value.toLowerCase().split(/\s+/);
    const found = this.#all.filter(({ name, node, policies }) => {
      const text = [name, node, ...policies].join(" ").toLowerCase();
      return words.every((word) => text.includes(word));
    });
    this.#shown = found.filter(({ state }) => !this.#state || state === this.#state);
    if (this.#order.value === "denied") this.#shown.sort((a, b) => b.denied - a.denied);

    const buttons = STATES.map((state) => {
      const count = found.filter((sandbox) => sandbox.state === state).length;
      const pressed = state === this.#state;
      const attributes = { class: `state ${state}`, "data-key": state, "aria-pressed": pressed };
      return (count > 0 || pressed) && el("button", attributes, `${number(count)} ${state}`);
    });
    render(byId("states"), ...buttons);
    const total = counted(this.#all.length, "sandbox", "sandboxes");
    const isAll = this.#shown.length === this.#all.length;
    render(byId("shown"), isAll ? total : `${number(this.#shown.length)} of ${total}`);
    this.#draw();
  }

  #selectedIndex() {
    const selected = this.#selected;
    return this.#shown.findIndex(
      (one) => one.name === selected?.name && one.node === selected.node,
    );
  }

  #draw() {
    const height = this.#shown.length * ROW_HEIGHT;
    const { scrollTop, clientHeight } = this.#list;
    const top = Math.min(scrollTop, height - clientHeight);
    const first = Math.max(0, Math.floor(top / ROW_HEIGHT) - MARGIN);
    const end = first + Math.ceil(clientHeight / ROW_HEIGHT) + 2 * MARGIN;
    const selected = this.#selectedIndex();
    const rows = this.#shown
      .slice(first, end)
      .map((sandbox, offset) => this.#row(sandbox, first + offset, first + offset === selected));
    render(this.#list, el("div", { style: `height: ${height}px` }, ...rows));
    const isDrawn = selected >= first && selected < end;
    this.#list.setAttribute("aria-activedescendant", isDrawn ? `row-${selected}` : "");
  }

  /**
   * @param {Summary} sandbox
   * @param {number} index
   * @param {boolean} isSelected
   */
  #row({ name, node, state, denied }, index, isSelected) {
    const attributes = {
      id: `row-${index}`,
      role: "option",
      title: visible(name),
      style: `top: ${index * ROW_HEIGHT}px; height: ${ROW_HEIGHT}px`,
      "data-key": index,
      "aria-selected": isSelected,
      "aria-posinset": index + 1,
      "aria-setsize": this.#shown.length,
    };
    const denials = `${number(denied)} ${state === "auditing" ? "would be denied" : "denied"}`;
    return el(
      "div",
      attributes,
      el("span", { class: "name" }, name),
      el("small", { class: `state ${state}` }, node ? `${state} on ${node}` : state),
      denied > 0 && el("small", { class: "denials" }, denials),
    );
  }

  /** @param {KeyboardEvent} event */
  #move(event) {
    const [at, last] = [this.#selectedIndex(), this.#shown.length - 1];
    const page = Math.floor(this.#list.clientHeight / ROW_HEIGHT);
    /** @type {Record<string, number>} */
    const targets = {
      ArrowDown: at + 1,
      ArrowUp: at - 1,
      PageDown: at + page,
      PageUp: at - page,
      Home: 0,
      End: last,
    };
    const target = targets[event.key];
    if (target === undefined) return;
    event.preventDefault();
    this.#choose(Math.max(0, Math.min(target, last)), KEY_DELAY);
  }

  /**
   * @param {number} index
   * @param {number} delay
   */
  #choose(index, delay) {
    const [sandbox, list, top] = [this.#shown[index], this.#list, index * ROW_HEIGHT];
    if (!sandbox) return;
    list.scrollTop = Math.min(top, Math.max(list.scrollTop, top + ROW_HEIGHT - list.clientHeight));
    this.select(sandbox);
    clearTimeout(this.#keyTimer);
    this.#keyTimer = setTimeout(() => this.#open(sandbox), delay);
  }
}
