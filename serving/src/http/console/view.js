// Asks for all that the view needs, and draws it.

import { drawCopies } from "console/copying.js";
import { byId, fieldValue } from "console/elements.js";
import { buildQuery, cart, drawCart, viewUrl } from "console/form.js";
import { drawItem } from "console/item.js";
import { targetsShown } from "console/reasons.js";
import { drawResults, drawShelves, fetchAnswers, fetchShelves, resultsOf } from "console/results.js";
import { compileRules, readRules, warningsOfUnknownValues } from "console/rules.js";
import { cardsOf, fetchItem, isRecommender, searchCatalogue } from "console/server.js";
import { drawHistory, fetchHistory } from "console/user.js";

/** @import { Draw, DrawOptions } from "console/asking.js" */
/** @import { Shelf } from "console/results.js" */
/** @import { Card, CardOf, Item, Query, VariantAnswer } from "console/types.js" */
/** @import { HistoryPage } from "console/user.js" */

/**
 * @typedef {object} View
 * @property {HistoryPage} [history]
 * @property {string} [itemId]
 * @property {Item} [item]
 * @property {Card[]} otherMatches
 * @property {Query} [query]
 * @property {VariantAnswer[]} answers
 * @property {Shelf[]} shelves
 * @property {string[]} messages
 */

/**
 * Gives the items that a field's text may mean, the best match first. Only a blank text may have none.
 * @param {string} text
 */
export async function findItems(text) {
  if (!text.trim()) return [];
  const { items } = await searchCatalogue(text);
  if (!items.length) throw new Error(`No item was found for "${text.trim()}".`);
  return items;
}

/**
 * Fills in the view step by step, so that a failure leaves what came before it.
 * @param {View} view
 */
async function fillView(view) {
  const typed = fieldValue("item");
  view.history = await fetchHistory(fieldValue("user"));

  const [matches, pinMatches] = await Promise.all([findItems(typed), findItems(fieldValue("pin"))]);
  view.itemId = matches.at(0)?.id;
  if (view.itemId !== typed) view.otherMatches = matches.slice(1);
  if (view.itemId !== undefined) view.item = await fetchItem(view.itemId);

  const rules = compileRules(readRules());
  const query = buildQuery({ item: view.itemId, pin: pinMatches.at(0)?.id }, rules);
  // The reasons show part of a history, so they are only for those who may see it.
  if (!view.history?.refusal && isRecommender()) query.explain = true;
  view.query = query;

  const [answers, shelves, warnings] = await Promise.all([
    fetchAnswers(query),
    fetchShelves(query),
    warningsOfUnknownValues(rules.exact),
  ]);
  view.answers = answers;
  view.shelves = shelves;
  view.messages = warnings;
  for (const { answer } of answers) {
    if (answer.warnings) view.messages.push(...answer.warnings);
    else if (!resultsOf(answer).length) view.messages.push("No item passes the rules.");
  }
}

/**
 * @param {View} view
 * @param {CardOf} cardOf
 * @param {DrawOptions} options
 */
function drawView(view, cardOf, { keepsUrl, takesFocus, reveals }) {
  const region = byId("view");
  const hadFocus = region.contains(document.activeElement);
  const url = viewUrl({ item: view.itemId });
  if (url !== location.href) {
    if (keepsUrl) history.replaceState(null, "", url);
    else history.pushState(null, "", url);
  }

  drawItem(view.item, view.otherMatches);
  byId("user-name").textContent = view.query?.user && !view.item ? `The user ${view.query.user}` : "";
  drawShelves(view.shelves, cardOf);
  drawResults(view.query ?? {}, view.answers, cardOf);
  drawHistory(view.history);
  drawCart(cardOf);
  drawCopies(view.query);
  byId("message").textContent = [...new Set(view.messages)].join(" ");
  const subject = view.item?.title ?? view.itemId ?? fieldValue("user");
  document.title = subject ? `${subject} · Crossrec console` : "Crossrec console";

  const hasLostFocus = hadFocus && document.activeElement === document.body;
  if (takesFocus || hasLostFocus) region.focus({ preventScroll: true });
  const { top } = region.getBoundingClientRect();
  if (reveals && (top < 0 || top > innerHeight / 3)) region.scrollIntoView();
}

/** @returns {Promise<Draw>} */
export async function prepareView() {
  /** @type {View} */
  const view = { otherMatches: [], answers: [], shelves: [], messages: [] };
  await fillView(view).catch((error) => view.messages.push(error.message));
  const results = [...view.answers, ...view.shelves].flatMap(({ answer }) => resultsOf(answer));
  const shownIds = results.flatMap((result) => [result.item, ...targetsShown(result)]);
  const cardOf = await cardsOf([...cart, ...shownIds]);
  return (options) => drawView(view, cardOf, options);
}
