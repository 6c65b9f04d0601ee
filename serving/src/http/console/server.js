// Asks the server, and says in plain words why it would not answer.

import { fieldValue } from "console/elements.js";

/** @import { Answer, Card, CardOf, History, Item, ModelReport, Query, Status, VariantAnswer } from "console/types.js" */

const TIMEOUT_MILLISECONDS = 20_000;
// A URL can hold only so many ids.
const ID_BYTES_PER_REQUEST = 6000;
const FAILURE_WORDS = {
  noAnswer: "The server does not answer.",
  missingKey: "Enter the access key to see this.",
  queryKey: "That key opens only queries. Enter the access key to see this.",
  refusedKey: "That key was refused.",
};

/** A failure that the console explains in its own words. Any other is a plain error with the server's message. */
export class Failure extends Error {
  /** @param {keyof typeof FAILURE_WORDS} kind */
  constructor(kind) {
    super(FAILURE_WORDS[kind]);
    this.kind = kind;
  }
}

/**
 * What the server last said about itself.
 * @type {Status}
 */
export let serverStatus = {};

/** Updates `serverStatus`. Returns the error if that fails, and otherwise null. */
export async function refreshStatus() {
  try {
    serverStatus = await call("./");
  } catch (error) {
    const isAboutKey = error instanceof Failure && error.kind !== "noAnswer";
    if (!isAboutKey) return /** @type {Error} */ (error);
    // Beyond loopback even the status needs a key, and the form is where that is entered.
    serverStatus = { algorithm: "ur", needsKey: true, needsQueryKey: true };
  }
  return null;
}

/** The other algorithms only rank the items that they are given. */
export function isRecommender() {
  return serverStatus.algorithm === "ur";
}

export function lacksKey() {
  return Boolean(serverStatus.needsKey) && !fieldValue("key");
}

/** @param {string | undefined} code */
function keyFailure(code) {
  if (!fieldValue("key")) return new Failure("missingKey");
  return new Failure(code === "queryKeyOnly" ? "queryKey" : "refusedKey");
}

function requestHeaders() {
  const headers = new Headers({ Accept: "application/json" });
  const key = fieldValue("key");
  if (key) {
    const bytes = new TextEncoder().encode(`${key}:`);
    headers.set("Authorization", `Basic ${btoa(String.fromCharCode(...bytes))}`);
  }
  return headers;
}

/**
 * @template Body
 * @param {string} path
 * @param {RequestInit} options
 * @returns {Promise<Body>}
 */
async function call(path, options = {}) {
  const signal = AbortSignal.timeout(TIMEOUT_MILLISECONDS);
  const response = await fetch(path, { ...options, headers: requestHeaders(), signal }).catch(() => null);
  // A proxy in front of a stopped server answers with a page of its own.
  const body = await response?.json().catch(() => null);
  if (!response || !body) throw new Failure("noAnswer");
  if (response.status === 401) throw keyFailure(body.code);
  if (!response.ok) throw new Error(body.message);
  return body;
}

/**
 * @template Body
 * @param {string} name
 * @param {Record<string, string>} parameters
 * @returns {Promise<Body>}
 */
function lookUp(name, parameters = {}) {
  return call(`playground/${name}.json?${new URLSearchParams(parameters)}`);
}

/**
 * @param {Query} query
 * @returns {Promise<Answer>}
 */
export function fetchAnswer(query) {
  return call("queries.json", { method: "POST", body: JSON.stringify(query) });
}

/**
 * A placement's variants come from a route of their own, so that looking at them is no impression.
 * @param {Query} query
 * @returns {Promise<VariantAnswer[]>}
 */
export function fetchVariants(query) {
  return call("playground/variants.json", { method: "POST", body: JSON.stringify(query) });
}

/** @returns {Promise<ModelReport>} */
export function fetchModel() {
  return lookUp("model");
}

/** @returns {Promise<{ users: string[] }>} */
export function fetchSomeUsers() {
  return lookUp("users");
}

/**
 * @param {string} user
 * @param {number} from
 * @param {number} count
 * @returns {Promise<History>}
 */
export function fetchEvents(user, from, count) {
  return lookUp("users", { user, from: String(from), num: String(count) });
}

/**
 * @param {string} id
 * @returns {Promise<Item>}
 */
export function fetchItem(id) {
  return lookUp("item", { id });
}

/**
 * Gives the items that some text may mean, the best match first, and the names of the commonest properties.
 * @param {string} text
 * @returns {Promise<{ items: Card[], properties: string[] }>}
 */
export function searchCatalogue(text) {
  return lookUp("catalog", { q: text });
}

/**
 * Gives the property's values that hold the text, and whether the text is itself a value.
 * @param {string} property
 * @param {string} text
 * @returns {Promise<{ values: string[], exists: boolean }>}
 */
export function searchValues(property, text) {
  return lookUp("catalog", { property, q: text });
}

/**
 * @param {string[]} ids
 * @returns {Promise<{ items: Card[] }>}
 */
function fetchCards(ids) {
  return lookUp("catalog", { ids: JSON.stringify(ids) });
}

/**
 * @param {string[]} ids
 * @returns {Promise<CardOf>}
 */
export async function cardsOf(ids) {
  /** @type {string[]} */
  let group = [];
  const groups = [group];
  for (const id of new Set(ids)) {
    if (encodeURIComponent(JSON.stringify(group)).length > ID_BYTES_PER_REQUEST) {
      group = [];
      groups.push(group);
    }
    group.push(id);
  }
  const found = await Promise.all(groups.map((some) => fetchCards(some).catch(() => ({ items: [] }))));
  const cards = new Map(found.flatMap(({ items }) => items).map((card) => [card.id, card]));
  return (id) => cards.get(id) ?? { id };
}
