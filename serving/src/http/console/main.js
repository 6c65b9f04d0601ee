// Starts the console, and keeps it in step with the server.

import { answerAsksWith, ask, cancelAsks } from "console/asking.js";
import { copy } from "console/copying.js";
import { byId, fieldById, fieldValue, suggest } from "console/elements.js";
import { cart, fillFormFromUrl, viewUrl } from "console/form.js";
import { addRule } from "console/rules.js";
import { fetchSomeUsers, lacksKey, searchCatalogue, serverStatus } from "console/server.js";
import { showModel, showStatus } from "console/status.js";
import { findItems, prepareView } from "console/view.js";

const REFRESH_MILLISECONDS = 3000;
const TYPING_MILLISECONDS = 150;
// The key lasts through a reload, but only in this tab. Each app has its own.
const KEY_NAME = `crossrec key ${location.pathname}`;

/** @param {SubmitEvent} event */
async function submit(event) {
  event.preventDefault();
  const text = fieldValue("cart-item");
  try {
    const [best] = await findItems(text);
    if (best) cart.add(best.id);
  } catch (error) {
    cancelAsks();
    byId("message").textContent = /** @type {Error} */ (error).message;
    byId("message").scrollIntoView({ block: "nearest" });
    return;
  }
  fieldById("cart-item").value = "";
  // Someone who is filling the cart or entering the key wants to stay in the form.
  ask({ reveals: !text && document.activeElement !== byId("key") });
}

/** @param {string} text */
async function suggestItems(text) {
  const { items, properties } = await searchCatalogue(text).catch(() => ({ items: [], properties: [] }));
  suggest("items", items);
  suggest("properties", properties);
}

function suggestItemsWhileTyping() {
  /** @type {number | undefined} */
  let timer;
  for (const id of ["item", "cart-item", "pin"]) {
    byId(id).oninput = () => {
      clearTimeout(timer);
      timer = setTimeout(suggestItems, TYPING_MILLISECONDS, fieldValue(id));
    };
  }
}

async function usersToSuggest() {
  if (lacksKey()) return [];
  const { users } = await fetchSomeUsers().catch(() => ({ users: [] }));
  return users;
}

async function showWhatTheKeyOpens() {
  sessionStorage.setItem(KEY_NAME, fieldValue("key"));
  await showStatus();
  const [users] = await Promise.all([usersToSuggest(), showModel(), suggestItems("")]);
  suggest("users", users);
}

function showView() {
  fillFormFromUrl();
  ask({ keepsUrl: true });
}

function start() {
  byId("key-row").hidden = !serverStatus.needsKey && !serverStatus.needsQueryKey;
  byId("form").onsubmit = submit;
  byId("form").onchange = (event) => {
    if (event.target !== byId("cart-item")) ask();
  };
  byId("add-rule").onclick = () => addRule().focus();
  byId("key").onchange = showWhatTheKeyOpens;
  byId("copy").onclick = () => copy("curl", "copy-note");
  byId("copy-placement").onclick = () => copy("as-placement", "copy-placement-note");
  suggestItemsWhileTyping();
  addEventListener("popstate", showView);
  showView();
  // Until now, Enter in a field would have reloaded the page.
  byId("main").hidden = false;
  showWhatTheKeyOpens();
}

function isEditing() {
  const focused = document.activeElement;
  return focused instanceof HTMLInputElement && byId("form").contains(focused) && viewUrl() !== location.href;
}

/**
 * Draws the view again once a new model answers, or the server is back.
 * @param {{ isUp: boolean, model?: string | null }} before
 */
async function watch(before) {
  const isUp = await showStatus();
  const { model } = serverStatus;
  const hasStarted = !byId("main").hidden;
  if (hasStarted) {
    const hasChanged = !before.isUp || model !== before.model;
    if (isUp && hasChanged && !isEditing()) ask({ keepsUrl: true });
    await showModel();
  } else if (isUp) {
    start();
  }
  setTimeout(watch, REFRESH_MILLISECONDS, { isUp, model });
}

fieldById("key").value = sessionStorage.getItem(KEY_NAME) ?? "";
answerAsksWith(prepareView);
watch({ isUp: false });
