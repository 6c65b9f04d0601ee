// Draws lists of results: the query's own, a placement's variants, and the shelves of an item's or a user's page.

import { ask } from "console/asking.js";
import { button, byId, dim, element } from "console/elements.js";
import { cart } from "console/form.js";
import { itemLink, openItem } from "console/item.js";
import { reasonsOf } from "console/reasons.js";
import { fetchAnswer, fetchVariants, isRecommender, serverStatus } from "console/server.js";

/** @import { Answer, Card, CardOf, Query, Result, VariantAnswer } from "console/types.js" */

/** @typedef {{ name: string, answer: Answer }} Shelf */

const SHELF_LENGTH = 5;
const CATEGORIES_SHOWN = 3;
const ITEM_SHELVES = [
  { name: "Bought together", query: { relation: "boughtTogether" } },
  { name: "Instead of this", query: { relation: "substitute" } },
  { name: "Related", query: {} },
];
const USER_SHELVES = [
  { name: "Buy it again", query: { repeats: "only" } },
  { name: "New for you", query: { repeats: "never" } },
];

/**
 * @param {Answer} answer
 * @returns {Result[]}
 */
export function resultsOf(answer) {
  if ("itemScores" in answer) return answer.itemScores;
  return answer.items.flatMap(Object.entries).map(([item, score]) => ({ item, score }));
}

/** @param {Card} card */
function factsOf({ price, category }) {
  const shownPrice = typeof price === "number" ? price.toFixed(2) : price;
  const categories = [category].flat().slice(0, CATEGORIES_SHOWN).join(", ");
  const facts = [shownPrice && `price ${shownPrice}`, categories].filter(Boolean);
  return element("div", { className: "facts" }, facts.join(" · "));
}

/** @param {Result} result */
function tagsOf({ placed, score }) {
  if (placed) return [element("span", { className: "tag" }, placed === "pin" ? "pinned" : "promoted")];
  if (score !== 0 || !isRecommender()) return [];
  return [element("span", { className: "tag quiet" }, serverStatus.fillsWithBestsellers ? "bestseller" : "by ranking")];
}

/**
 * @param {Result} result
 * @param {Card} card
 */
function headline(result, card) {
  const name = element("span", { className: "name" }, itemLink(card));
  const line = element("div", { className: "line" }, name, ...tagsOf(result));
  if (result.score || !isRecommender()) line.append(element("span", { className: "score" }, result.score.toFixed(2)));
  if (isRecommender()) {
    const addToCart = () => {
      cart.add(result.item);
      ask();
    };
    line.append(button("similar", () => openItem(result.item)));
    line.append(button("+ cart", addToCart));
  }
  return line;
}

/**
 * @param {Answer} answer
 * @param {CardOf} cardOf
 * @param {string | undefined} pageItem
 */
function resultLines(answer, cardOf, pageItem) {
  const results = resultsOf(answer);
  const topScore = Math.max(...results.map(({ score }) => score));
  return results.map((result) => {
    const card = cardOf(result.item);
    const percent = topScore > 0 ? Math.max(0, (100 * result.score) / topScore) : 0;
    const meter = element("div", { className: "meter" });
    meter.style.width = `${percent}%`;
    return element("li", {}, headline(result, card), factsOf(card), meter, reasonsOf(result, cardOf, pageItem));
  });
}

/**
 * @param {Query} query
 * @returns {Promise<VariantAnswer[]>}
 */
export async function fetchAnswers(query) {
  return query.placement ? fetchVariants(query) : [{ answer: await fetchAnswer(query) }];
}

/**
 * The shelves keep the rules, and leave out what belongs to one list alone.
 * @param {Query} query
 * @returns {Promise<Shelf[]>}
 */
export async function fetchShelves({ item, user, itemSet, fields, ranges, diversity, weightBy, rerank }) {
  const isUserPage = user && !itemSet;
  if (!item && !isUserPage) return [];
  const shelves = item ? ITEM_SHELVES : USER_SHELVES;
  const subject = item ? { item } : { user };
  const common = { ...subject, fields, ranges, diversity, weightBy, rerank, num: SHELF_LENGTH };
  return Promise.all(
    shelves.map(async ({ name, query }) => ({ name, answer: await fetchAnswer({ ...common, ...query }) })),
  );
}

/**
 * @param {Shelf} shelf
 * @param {CardOf} cardOf
 */
function shelfColumn({ name, answer }, cardOf) {
  const lines = resultsOf(answer).map((result) => {
    const card = cardOf(result.item);
    return element("li", {}, itemLink(card), " ", ...tagsOf(result), factsOf(card));
  });
  const list = element("ol", {}, ...lines);
  if (!lines.length) list.append(dim("There is nothing to show.", "li"));
  const notes = (answer.warnings ?? []).map((warning) => element("p", { className: "facts" }, warning));
  return element("div", {}, element("h3", {}, name), list, ...notes);
}

/**
 * @param {Shelf[]} shelves
 * @param {CardOf} cardOf
 */
export function drawShelves(shelves, cardOf) {
  byId("shelves").replaceChildren(...shelves.map((shelf) => shelfColumn(shelf, cardOf)));
  byId("shelf-box").hidden = !shelves.length;
}

/** @param {Query} query */
function nameOfList({ placement, item, itemSet, user, text, iids }) {
  if (placement) return `The variants of ${placement}`;
  const subjects = [];
  if (item) subjects.push("this item");
  if (itemSet) subjects.push("the cart");
  if (text) subjects.push("these words");
  if (user) subjects.push("this user");
  if (subjects.length) return `The list for ${subjects.join(" and ")}, with reasons`;
  return iids ? "The given items, in order" : "What a new visitor sees";
}

/**
 * @param {VariantAnswer} variantAnswer
 * @param {CardOf} cardOf
 * @param {string | undefined} pageItem
 */
function variantColumn({ variant, share = 1, isOwn, answer }, cardOf, pageItem) {
  const heading = element("h3", {}, `${variant}, for ${Math.round(100 * share)}% of users`);
  if (isOwn) heading.append(" ", element("span", { className: "tag" }, "this user's variant"));
  const list = element("ol", { className: "results" }, ...resultLines(answer, cardOf, pageItem));
  return element("div", {}, heading, list);
}

/**
 * @param {Query} query
 * @param {VariantAnswer[]} answers
 * @param {CardOf} cardOf
 */
export function drawResults(query, answers, cardOf) {
  const lines = query.placement ? [] : answers.flatMap(({ answer }) => resultLines(answer, cardOf, query.item));
  const columns = query.placement ? answers.map((answer) => variantColumn(answer, cardOf, query.item)) : [];
  byId("results-name").textContent = answers.length ? nameOfList(query) : "Results";
  byId("results").replaceChildren(...lines);
  byId("variants").replaceChildren(...columns);
  byId("legend").hidden = !answers.length;
}
