// Builds and updates elements. Every string becomes a text node, so no name can become markup.

/** @typedef {Element | string | false | null | undefined} Child */

const SVG_TAGS = new Set(["svg", "path"]);

/**
 * Escapes the characters that are invisible, or that reorder the text around them.
 * @param {string} text
 */
export function visible(text) {
  return text.replace(/[\p{C}\p{Zl}\p{Zp}]/gu, (c) => `\\u{${c.codePointAt(0)?.toString(16)}}`);
}

/**
 * @param {Element} element
 * @param {string} name
 * @param {string} value
 */
function setAttribute(element, name, value) {
  // The content security policy forbids the attribute `style`, but not the property.
  if (name === "style" && element instanceof HTMLElement) element.style.cssText = value;
  else element.setAttribute(name, value);
}

/** @param {Child[]} children */
function nodes(children) {
  return children
    .flatMap((child) => (child ? [child] : []))
    .map((child) => (typeof child === "string" ? new Text(visible(child)) : child));
}

/**
 * @param {string} tag
 * @param {Record<string, string | number | boolean>} attributes
 * @param {Child[]} children
 * @returns {Element}
 */
export function el(tag, attributes, ...children) {
  const element = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) setAttribute(element, name, `${value}`);
  element.append(...nodes(children));
  return element;
}

/** @param {Node} node */
function identity(node) {
  return `${node.nodeName} ${node instanceof Element ? node.getAttribute("data-key") : null}`;
}

/**
 * Elements that stay are changed in place, so they keep their focus and their selected text.
 * @param {Node} parent
 * @param {Node[]} wanted
 */
function update(parent, wanted) {
  const unused = [...parent.childNodes];
  const kept = wanted.map((node) => {
    const at = unused.findIndex((old) => identity(old) === identity(node));
    const [old] = at < 0 ? [] : unused.splice(at, 1);
    if (old instanceof Element && node instanceof Element) {
      for (const name of old.getAttributeNames()) {
        if (!node.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of node.attributes) {
        if (old.getAttribute(name) !== value) setAttribute(old, name, value);
      }
      update(old, [...node.childNodes]);
    } else if (old && old.nodeValue !== node.nodeValue) {
      old.nodeValue = node.nodeValue;
    }
    return old ?? node;
  });
  for (const old of unused) old.remove();
  kept.forEach((node, index) => {
    const present = parent.childNodes[index] ?? null;
    if (present !== node) parent.insertBefore(node, present);
  });
}

/**
 * Makes `children` the contents of `parent`.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function render(parent, ...children) {
  update(parent, nodes(children));
}

/** @param {string} id */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/**
 * Handles the clicks on elements in `parent` that have `attribute`, including later ones.
 * @param {Element} parent
 * @param {string} attribute
 * @param {(value: string, element: Element) => void} handle
 */
export function onClick(parent, attribute, handle) {
  parent.addEventListener("click", ({ target }) => {
    const element = target instanceof Element && target.closest(`[${attribute}]`);
    if (element) handle(element.getAttribute(attribute) ?? "", element);
  });
}

/** @param {number} value */
export function number(value) {
  return value.toLocaleString("en");
}

/**
 * @param {number} value
 * @param {string} noun
 * @param {string} plural
 */
export function counted(value, noun, plural = `${noun}s`) {
  return `${number(value)} ${value === 1 ? noun : plural}`;
}

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(Math.floor(Math.log2(Math.max(value, 1)) / 10), 4);
  const scaled = Number((value / 1024 ** power).toFixed(1));
  return `${scaled} ${["B", "KiB", "MiB", "GiB", "TiB"][power]}`;
}

/**
 * Such as `5 min ago` or `in 2 h`.
 * @param {number} time Milliseconds since 1970.
 */
export function relative(time) {
  const seconds = Math.abs(time - Date.now()) / 1000;
  /** @type {[number, string][]} */
  const units = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
  ];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  const span = `${Math.round(seconds / size)} ${unit}`;
  if (seconds < 2) return "now";
  return time > Date.now() ? `in ${span}` : `${span} ago`;
}
