// Shows the query as a command and as a placement, and copies either.

import { untilDrawn } from "console/asking.js";
import { byId, redraw } from "console/elements.js";
import { serverStatus } from "console/server.js";

/** @import { Query } from "console/types.js" */

const IMPRESSION_CAUTION =
  "# Unlike the console, this request logs an impression, which counts in the placement's outcomes.\n";

/** @param {string} text */
function shellQuoted(text) {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

/** @param {Query} query */
function asCurl(query) {
  const caution = query.placement ? IMPRESSION_CAUTION : "";
  const key = serverStatus.needsQueryKey ? ' -u "$CROSSREC_QUERY_KEY:"' : "";
  const url = new URL("queries.json", location.href).href;
  return `${caution}curl${key} ${shellQuoted(url)} -d ${shellQuoted(JSON.stringify(query))}`;
}

/** @param {Query} query */
function asPlacement(query) {
  // The site sends these with each request.
  const { placement, user, uid, item, itemSet, iids, text, explain, ...stored } = query;
  const name = placement ? `${placement}-new` : "myPage";
  return `"placements": ${JSON.stringify({ [name]: { query: stored } })}`;
}

/** @param {Query | undefined} query */
export function drawCopies(query) {
  byId("copy-box").hidden = !query;
  if (!query) return;
  redraw("curl", [new Text(asCurl(query))]);
  redraw("as-placement", [new Text(asPlacement(query))]);
  byId("copy-placement-note").textContent = query.placement ? `Add the fields of ${query.placement} itself.` : "";
  byId("copy-note").textContent = "";
}

/**
 * A page that came over plain HTTP has no clipboard object, but it may still copy what is selected.
 * @param {string} sourceId
 * @param {string} noteId
 */
export async function copy(sourceId, noteId) {
  await untilDrawn();
  const source = byId(sourceId);
  getSelection()?.selectAllChildren(source);
  const isWritten = await navigator.clipboard?.writeText(source.textContent).then(
    () => true,
    () => false,
  );
  const isCopied = isWritten || document.execCommand("copy");
  byId(noteId).textContent = isCopied ? "Copied" : "The text is selected. Press Ctrl+C to copy it.";
}
