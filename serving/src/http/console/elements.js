// Builds the page's elements. Users' text enters only through append() and properties, never as markup.

/** @import { Card } from "console/types.js" */

/**
 * @template {Element} T
 * @param {Element | Node | null} found
 * @param {new () => T} type
 * @returns {T}
 */
export function asType(found, type) {
  if (!(found instanceof type)) throw new TypeError(`The page lacks an expected ${type.name}.`);
  return found;
}

/** @param {string} id */
export function byId(id) {
  return asType(document.getElementById(id), HTMLElement);
}

/** @param {string} id */
export function fieldById(id) {
  const found = byId(id);
  return found instanceof HTMLSelectElement ? found : asType(found, HTMLInputElement);
}

/** @param {string} id */
export function fieldValue(id) {
  return fieldById(id).value;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {(Node | string)[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/**
 * @param {string} text
 * @param {"span" | "li"} tag
 */
export function dim(text, tag = "span") {
  return element(tag, { className: "dim" }, text);
}

/** @param {(Node | string)[]} parts */
export function chip(...parts) {
  return element("span", { className: "chip" }, ...parts);
}

/**
 * @param {string} label
 * @param {() => void} onclick
 */
export function button(label, onclick, className = "") {
  return element("button", { type: "button", className, onclick }, label);
}

/** @param {Card} card */
export function titleAndId({ id, title }) {
  return title ? [title, " ", element("small", {}, id)] : [id];
}

/**
 * Replaces only the children that differ, so that a selection within the others stays.
 * @param {string} id
 * @param {Node[]} children
 */
export function redraw(id, children) {
  const parent = byId(id);
  const shown = [...parent.childNodes];
  for (const [at, child] of children.entries()) {
    if (!shown[at]) parent.append(child);
    else if (!shown[at].isEqualNode(child)) shown[at].replaceWith(child);
  }
  for (const extra of shown.slice(children.length)) extra.remove();
}

/**
 * @param {string} listId
 * @param {(Card | string)[]} entries
 */
export function suggest(listId, entries) {
  const options = entries.map((entry) => {
    const card = typeof entry === "string" ? { id: entry } : entry;
    return element("option", { value: card.id }, card.title ?? "");
  });
  byId(listId).replaceChildren(...options);
}
