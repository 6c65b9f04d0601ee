// An item's page, and the links that lead to one.

import { ask } from "console/asking.js";
import { byId, chip, dim, element, titleAndId } from "console/elements.js";
import { fillFormFromUrl, viewUrl } from "console/form.js";
import { SIGNALS } from "console/signals.js";

/** @import { Card, Item, Neighbour } from "console/types.js" */

const OTHER_MATCHES_SHOWN = 6;
const PROPERTY_CHARACTERS_SHOWN = 300;

/**
 * An item's page keeps the rules, and drops the user, the words and the cart.
 * @param {string} item
 */
function itemUrl(item) {
  return viewUrl({ item, user: "", text: "" }, []);
}

/** @param {string} item */
export function openItem(item) {
  history.pushState(null, "", itemUrl(item));
  fillFormFromUrl();
  ask({ reveals: true, takesFocus: true });
}

/** @param {Card} card */
export function itemLink(card) {
  const link = element("a", { href: itemUrl(card.id) }, ...titleAndId(card));
  link.onclick = (event) => {
    // With these keys, the browser opens the link elsewhere.
    if (event.ctrlKey || event.metaKey || event.shiftKey) return;
    event.preventDefault();
    openItem(card.id);
  };
  return link;
}

/** @param {[name: string, value: unknown]} property */
function propertyChip([name, value]) {
  const parts = [value].flat().map((part) => (typeof part === "object" ? JSON.stringify(part) : part));
  return chip(dim(`${name} `), parts.join(", ").slice(0, PROPERTY_CHARACTERS_SHOWN));
}

/** @param {[signal: string, neighbours: Neighbour[]]} entry */
function neighbourColumn([signal, neighbours]) {
  const lines = neighbours.map((neighbour) => {
    const weight = element("small", {}, ` (${neighbour.weight.toPrecision(2)})`);
    return element("li", {}, itemLink(neighbour), weight);
  });
  const list = element("ul", {}, ...lines);
  if (!lines.length) list.append(dim("none", "li"));
  const meaning = SIGNALS.find(({ name }) => name === signal)?.meaning;
  return element("div", {}, element("h3", {}, meaning ? `${signal}: ${meaning}` : signal), list);
}

/**
 * @param {Item | undefined} item
 * @param {Card[]} otherMatches
 */
export function drawItem(item, otherMatches) {
  byId("item-box").hidden = !item;
  if (!item) return;
  const shownMatches = otherMatches.slice(0, OTHER_MATCHES_SHOWN);
  const links = shownMatches.flatMap((card, at) => [dim(at ? " · " : "Also found: "), itemLink(card)]);
  byId("item-name").replaceChildren(...titleAndId(item));
  byId("item-properties").replaceChildren(...Object.entries(item.properties).map(propertyChip));
  byId("other-matches").replaceChildren(...links);
  byId("neighbours").replaceChildren(...Object.entries(item.neighbours).map(neighbourColumn));
}
