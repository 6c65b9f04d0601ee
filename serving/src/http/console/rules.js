// The rules of the form. Each is a property's name, an effect, and some values.

import { ask } from "console/asking.js";
import { asType, button, byId, suggest } from "console/elements.js";
import { searchValues } from "console/server.js";

/** @import { FieldRule, Promotion, Range } from "console/types.js" */

/** @typedef {[name: string, effect: string, ...values: string[]]} Rule */
/** @typedef {{ bound: string, limit: string | number }} Comparison */
/** @typedef {{ property: string, value: string }} ExactValue */

/**
 * @typedef {object} CompiledRules
 * @property {FieldRule[]} fields
 * @property {Range[]} ranges
 * @property {Promotion[]} promote
 * @property {ExactValue[]} exact The values that items must have just as they were typed.
 */

const PROMOTED_SHARE = 0.25;
/** @type {Record<string, number>} */
const BIASES = { only: -1, never: 0, 2: 2, 10: 10 };
/** @type {Record<string, string>} */
const SIGNS = { "<": "lt", "<=": "lte", "≤": "lte", ">": "gt", ">=": "gte", "≥": "gte" };
/** @type {Record<string, string>} */
const OPPOSITES = { lt: "gte", lte: "gt", gt: "lte", gte: "lt" };

/** @param {Element} row */
function partsOf(row) {
  return {
    property: asType(row.querySelector(".property"), HTMLInputElement),
    effect: asType(row.querySelector("select"), HTMLSelectElement),
    remove: asType(row.querySelector(".remove"), HTMLButtonElement),
    value: asType(row.querySelector(".value"), HTMLInputElement),
    another: asType(row.querySelector(".another"), HTMLButtonElement),
    chosen: asType(row.querySelector(".chosen"), HTMLElement),
  };
}

/**
 * Returns the field for the property's name.
 * @param {string[]} rule A rule, or only its start.
 */
export function addRule([givenName = "", givenEffect = "only", ...givenValues] = []) {
  const template = asType(byId("rule"), HTMLTemplateElement).content.firstElementChild;
  const row = asType(template?.cloneNode(true) ?? null, HTMLElement);
  const { property, effect, remove, value, another, chosen } = partsOf(row);

  /** @param {string} text */
  function choose(text) {
    const withdraw = () => {
      chip.remove();
      value.focus();
      ask();
    };
    const chip = button(`${text} ×`, withdraw, "chip");
    chip.value = text;
    chosen.append(chip);
  }

  async function offerValues() {
    const typed = value.value;
    const { values } = await searchValues(property.value, typed).catch(() => ({ values: [] }));
    if (typed === value.value) suggest("values", values);
  }

  function showFields() {
    const takesValue = effect.value !== "same";
    const takesSeveral = takesValue && !(effect.value in OPPOSITES);
    value.hidden = !takesValue;
    another.hidden = !takesSeveral;
    chosen.hidden = !takesSeveral;
  }

  property.value = givenName;
  effect.value = givenEffect;
  value.value = givenValues.pop() ?? "";
  givenValues.forEach(choose);
  showFields();
  effect.onchange = showFields;
  value.onfocus = offerValues;
  value.oninput = offerValues;
  another.onclick = () => {
    if (value.value) choose(value.value);
    value.value = "";
    value.focus();
  };
  remove.onclick = () => {
    row.remove();
    byId("add-rule").focus();
    ask();
  };
  byId("rules").append(row);
  return property;
}

/**
 * @param {Element} row
 * @returns {Rule}
 */
function readRule(row) {
  const { property, effect, value, chosen } = partsOf(row);
  const chips = chosen.hidden ? [] : [...chosen.querySelectorAll("button")];
  const values = chips.map((chip) => chip.value);
  if (!value.hidden) values.push(value.value);
  return [property.value, effect.value, ...values.filter(Boolean)];
}

/** Leaves out the rules that are not yet complete. */
export function readRules() {
  const rules = [...byId("rules").children].map(readRule);
  return rules.filter(([name, effect, value]) => name && (value || effect === "same"));
}

/** @param {string} text */
function asLimit(text) {
  const isNumber = /^[+-]?\d*[.,]?\d+$/.test(text.trim());
  return isNumber ? Number(text.replace(",", ".")) : text.trim();
}

/**
 * People type "<30" for a limit, and the server would look for an item with that very text.
 * @param {string} text
 * @returns {Comparison[]}
 */
function comparisonsIn(text) {
  const [, sign, limit] = text.match(/^\s*(<=|>=|[<>≤≥])\s*([+-]?[\d.,][\d.,:TZ-]*)\s*$/) ?? [];
  return sign ? [{ bound: SIGNS[sign], limit: asLimit(limit) }] : [];
}

/**
 * @param {Rule} rule
 * @returns {Range[]}
 */
function rangesOf([name, effect, ...values]) {
  const isLimit = effect in OPPOSITES;
  const comparisons = isLimit ? [{ bound: effect, limit: asLimit(values[0] ?? "") }] : values.flatMap(comparisonsIn);
  if (comparisons.length && (values.length > 1 || BIASES[effect] > 0)) {
    throw new Error(`A limit on ${name} needs a rule of its own, with "at most" or "at least".`);
  }
  return comparisons.map(({ bound, limit }) => ({ name, [effect === "never" ? OPPOSITES[bound] : bound]: limit }));
}

/**
 * Turns the rules into a query's fields.
 * @param {Rule[]} rules
 */
export function compileRules(rules) {
  /** @type {CompiledRules} */
  const compiled = { fields: [], ranges: [], promote: [], exact: [] };
  for (const rule of rules) {
    const [name, effect, ...values] = rule;
    const ranges = rangesOf(rule);
    if (!ranges.length) compiled.exact.push(...values.map((value) => ({ property: name, value })));
    if (effect === "promote") {
      const condition = ranges.length ? { ranges } : { fields: [{ name, values, bias: BIASES.only }] };
      compiled.promote.push({ share: PROMOTED_SHARE, ...condition });
    } else if (ranges.length) {
      compiled.ranges.push(...ranges);
    } else if (effect === "same") {
      compiled.fields.push({ name, sameAsItem: true, bias: BIASES.only });
    } else {
      compiled.fields.push({ name, values, bias: BIASES[effect] });
    }
  }
  return compiled;
}

/** @param {ExactValue[]} exact */
export async function warningsOfUnknownValues(exact) {
  const found = await Promise.all(exact.map(({ property, value }) => searchValues(property, value)));
  const unknown = exact.filter((_, at) => !found[at].exists);
  return unknown.map(({ property, value }) => `No item has "${value}" as its ${property}.`);
}
