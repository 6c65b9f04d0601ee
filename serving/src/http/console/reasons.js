// Says in plain words why a result has its score. The legend in the page explains the same words.

import { button, chip, dim, element } from "console/elements.js";
import { cardsOf } from "console/server.js";
import { SIGNALS } from "console/signals.js";

/** @import { CardOf, Factor, Reason, Result } from "console/types.js" */

const REASONS_SHOWN = 4;
const FACTORS_SHOWN = 2;

/** @param {string} signal */
function inWords(signal) {
  return SIGNALS.find(({ name }) => name === signal)?.label ?? signal;
}

/** @param {number} weight */
function plus(weight) {
  return `+${weight < 0.005 ? weight.toPrecision(1) : weight.toFixed(2)}`;
}

/**
 * @param {Reason} reason
 * @param {CardOf} cardOf
 * @param {string | undefined} pageItem
 */
function reasonChips({ event, field, target, weight, signals = {} }, cardOf, pageItem) {
  if (event === "$boost") return [chip(dim(`boost for ${field} `), `${target} ${plus(weight)}`)];
  if (event === "$text") return [chip(`matching words ${plus(weight)}`)];
  const parts = Object.entries(signals).sort(([, left], [, right]) => right - left);
  const partsInWords = parts.map(([signal, part]) => `${inWords(signal)} ${plus(part)}`);
  // On an item's own page, every reason would name that item.
  if (target === pageItem && parts.length) return partsInWords.map((words) => chip(words));
  const strongest = parts.length ? ` ${inWords(parts[0][0])}` : "";
  const made = chip(dim(`${event} `), `${cardOf(target).title ?? target} ${plus(weight)}`, dim(strongest));
  made.title = partsInWords.join(", ");
  return [made];
}

/** @param {Factor} factor */
function factorChip({ name, multiplier }) {
  return element("span", { className: "chip factor" }, `×${multiplier.toFixed(2)} ${name}`);
}

/** @param {Result} result */
export function targetsShown({ because = [] }) {
  return because.slice(0, REASONS_SHOWN).map(({ target }) => target);
}

/**
 * @param {Result} result
 * @param {CardOf} cardOf
 * @param {string | undefined} pageItem
 */
export function reasonsOf({ because = [], factors = [] }, cardOf, pageItem) {
  const box = element("div", {});
  const hiddenCount = because.slice(REASONS_SHOWN).length + factors.slice(FACTORS_SHOWN).length;
  const closedLabel = `and ${hiddenCount} more`;
  const toggle = button(closedLabel, openOrClose, "link");

  /**
   * @param {CardOf} cards
   * @param {boolean} isOpen
   */
  function draw(cards, isOpen) {
    const shownReasons = isOpen ? because : because.slice(0, REASONS_SHOWN);
    const shownFactors = isOpen ? factors : factors.slice(0, FACTORS_SHOWN);
    const chips = shownReasons.flatMap((reason) => reasonChips(reason, cards, pageItem));
    for (const old of box.querySelectorAll(".chip")) old.remove();
    box.prepend(...chips, ...shownFactors.map(factorChip));
  }

  async function openOrClose() {
    const opens = toggle.ariaExpanded !== "true";
    const cards = opens ? await cardsOf(because.map(({ target }) => target)) : cardOf;
    toggle.ariaExpanded = String(opens);
    toggle.textContent = opens ? "fewer" : closedLabel;
    draw(cards, opens);
  }

  if (hiddenCount) box.append(toggle);
  draw(cardOf, false);
  return box;
}
