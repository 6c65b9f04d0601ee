// A user's history, a page at a time.

import { button, byId, dim, element, fieldValue } from "console/elements.js";
import { itemLink } from "console/item.js";
import { fetchEvents, lacksKey } from "console/server.js";

/** @import { HistoryEvent } from "console/types.js" */

/**
 * @typedef {object} HistoryPage
 * @property {string} user
 * @property {number} from
 * @property {number} total
 * @property {HistoryEvent[]} events
 * @property {string} [refusal] Why this visitor may not see the events.
 */

const HISTORY_PAGE = 20;
const DAY_FORMAT = new Intl.DateTimeFormat("en-GB", { dateStyle: "medium", timeZone: "UTC" });

/**
 * @param {string} user
 * @returns {Promise<HistoryPage | undefined>}
 */
export async function fetchHistory(user, from = 0) {
  if (!user) return undefined;
  const empty = { user, from, total: 0, events: [] };
  if (lacksKey()) {
    return { ...empty, refusal: "Enter the access key to see this user's history, and the reasons that it gives." };
  }
  return fetchEvents(user, from, HISTORY_PAGE).then(
    (found) => ({ user, from, total: found.total, events: found.history }),
    (error) => ({ ...empty, refusal: error.message }),
  );
}

/** @param {HistoryEvent} historyEvent */
function eventLine({ time, event, ...card }) {
  const day = time ? DAY_FORMAT.format(new Date(time)) : "";
  return element("li", {}, element("small", {}, `${day} ${event} `), itemLink(card));
}

/**
 * @param {string} label
 * @param {HistoryPage} page
 * @param {number} from Where the page starts that the button turns to.
 */
function pageButton(label, { user, total }, from) {
  const made = button(label, async () => {
    const next = await fetchHistory(user, from);
    if (fieldValue("user") !== user) return;
    drawHistory(next);
    const enabled = [...byId("history-pages").querySelectorAll("button")].filter(({ disabled }) => !disabled);
    const focused = enabled.find(({ textContent }) => textContent === label) ?? enabled[0];
    focused?.focus();
  });
  made.disabled = from < 0 || from >= total;
  return made;
}

/** @param {HistoryPage | undefined} page */
export function drawHistory(page) {
  byId("history-box").hidden = !page;
  byId("history-pages").replaceChildren();
  if (!page?.total) {
    const note = page?.refusal ?? "This user has no events yet, so bestsellers fill the lists.";
    byId("history").replaceChildren(dim(note, "li"));
    return;
  }
  const { from, total, events } = page;
  const position = dim(`${from + 1} to ${from + events.length} of ${total.toLocaleString("en")} `);
  const newer = pageButton("Newer", page, from - HISTORY_PAGE);
  const older = pageButton("Older", page, from + HISTORY_PAGE);
  byId("history").replaceChildren(...events.map(eventLine));
  byId("history-pages").append(position, newer, " ", older);
}
