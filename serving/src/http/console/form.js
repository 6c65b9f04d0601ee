// The form is the view. It is kept in the URL, and it is what a query is built from. The key never enters the URL.

import { ask } from "console/asking.js";
import { button, byId, element, fieldById, fieldValue } from "console/elements.js";
import { addRule, readRules } from "console/rules.js";
import { isRecommender } from "console/server.js";

/** @import { CompiledRules } from "console/rules.js" */
/** @import { CardOf, Query } from "console/types.js" */

const RESULTS_SHOWN = 8;
const FIELDS = [
  "item",
  "user",
  "placement",
  "relation",
  "repeats",
  "text",
  "user-bias",
  "weight-by",
  "power",
  "rerank",
  "spread",
  "spread-max",
  "pin",
  "pin-place",
  "new-share",
  "dither",
  "num",
];

/** @type {Set<string>} */
export const cart = new Set();

/** @param {string} id */
function usualValue(id) {
  const field = fieldById(id);
  return field instanceof HTMLInputElement ? field.defaultValue : "";
}

/** @param {string} id */
function fieldNumber(id) {
  return Number(fieldValue(id));
}

/**
 * @param {Record<string, string | undefined>} changes These replace some of the form's fields.
 * @param {Iterable<string>} cartItems
 */
export function viewUrl(changes = {}, cartItems = cart) {
  const parameters = new URLSearchParams();
  for (const id of FIELDS) {
    const value = changes[id] ?? fieldValue(id);
    if (value !== usualValue(id)) parameters.append(id, value);
  }
  for (const id of cartItems) parameters.append("cart", id);
  for (const rule of readRules()) parameters.append("rule", JSON.stringify(rule));
  const search = parameters.toString();
  return new URL(search ? `?${search}` : location.pathname, location.href).href;
}

/**
 * Adds an option unless it is there, since a link may name a placement or a share that its list does not offer.
 * @param {HTMLSelectElement} select
 * @param {string} value
 */
export function offer(select, value) {
  const isOffered = [...select.options].some((option) => option.value === value);
  if (!isOffered) select.append(element("option", { value }, value || "none"));
}

export function fillFormFromUrl() {
  const given = new URLSearchParams(location.search);
  for (const details of byId("form").querySelectorAll("details")) {
    details.open ||= FIELDS.some((id) => given.has(id) && details.contains(byId(id)));
  }
  for (const id of FIELDS) {
    const field = fieldById(id);
    const value = given.get(id) ?? usualValue(id);
    if (field instanceof HTMLSelectElement) offer(field, value);
    field.value = value;
  }
  cart.clear();
  for (const id of given.getAll("cart")) cart.add(id);
  byId("rules").replaceChildren();
  for (const rule of given.getAll("rule")) {
    try {
      addRule(JSON.parse(rule).map(String));
    } catch {
      addRule([rule]);
    }
  }
}

/**
 * @param {{ item?: string, pin?: string }} ids The ids of the items that those two fields mean.
 * @param {CompiledRules} rules
 * @returns {Query}
 */
export function buildQuery({ item, pin }, { fields, ranges, promote }) {
  const user = fieldValue("user");
  if (!isRecommender()) return { uid: user, iids: [...cart] };

  const placement = fieldValue("placement");
  const relation = fieldValue("relation");
  const repeats = fieldValue("repeats");
  const text = fieldValue("text");
  const spread = fieldValue("spread");
  const weightBy = fieldValue("weight-by");
  const newShare = fieldNumber("new-share");
  const dither = fieldNumber("dither");
  const num = fieldNumber("num");
  const promotions = newShare ? [...promote, { share: newShare, new: true }] : promote;

  /** @type {Query} */
  const query = {};
  if (placement) query.placement = placement;
  if (user) query.user = user;
  if (item) query.item = item;
  if (cart.size) query.itemSet = [...cart];
  if (relation && (item || cart.size)) query.relation = relation;
  if (repeats) query.repeats = Number(repeats) || repeats;
  if (text.trim()) query.text = text;
  if (fieldValue("user-bias")) query.userBias = fieldNumber("user-bias");
  if (weightBy) query.weightBy = [{ name: weightBy, power: fieldNumber("power") }];
  if (fieldValue("rerank")) query.rerank = fieldValue("rerank") === "true";
  if (fields.length) query.fields = fields;
  if (ranges.length) query.ranges = ranges;
  if (spread) query.diversity = [{ name: spread, max: fieldNumber("spread-max") }];
  if (pin) query.pins = [{ item: pin, position: fieldNumber("pin-place") }];
  if (promotions.length) query.promote = promotions;
  if (dither) query.dither = { epsilon: dither, seed: 1 };
  if (num || !placement) query.num = num || RESULTS_SHOWN;
  return query;
}

/** @param {CardOf} cardOf */
export function drawCart(cardOf) {
  const chips = [...cart].map((id) => {
    const remove = () => {
      cart.delete(id);
      byId("cart-item").focus();
      ask();
    };
    return button(`${cardOf(id).title ?? id} ×`, remove, "chip");
  });
  byId("cart").replaceChildren(...chips);
}
