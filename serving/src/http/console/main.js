// Asks for all that the view needs, draws it, and starts the console.
const REFRESH_MILLISECONDS = 3000;
const TYPING_MILLISECONDS = 150;
// The key lasts through a reload, but only in this tab. Each app has its own.
const KEY_NAME = `crossrec key ${location.pathname}`;
let [latestAsk, latestDrawing, wishes] = [0, null, {}];

async function findItem(text) {
  const found = await itemsMeant(text);
  if (text.trim() && !found.length) throw new Error(`No item was found for "${text.trim()}".`);
  return found;
}

// Fills in `view` step by step, so that a failure leaves what came before it.
async function fetchView(view) {
  const typed = valueOf("item");
  view.history = await fetchHistory(valueOf("user"));
  const [[item, ...others], [pin]] = await Promise.all([typed, valueOf("pin")].map(findItem));
  view.itemId = item?.id;
  view.otherMatches = item?.id === typed ? [] : others;
  view.item = item && (await lookUp("item", { id: item.id }));
  const rules = compileRules(readRules());
  // The reasons show part of a history, so they are only for those who may see it.
  view.query = { ...buildQuery({ item: item?.id, pin: pin?.id }, rules), ...(!view.history?.refusal && status.algorithm === "ur" && { explain: true }) };
  [view.answers, view.shelves, view.messages] = await Promise.all([fetchAnswers(view.query), fetchShelves(view.query), warningsOfUnknownValues(rules.exact)]);
  for (const { answer } of view.answers) view.messages.push(...(answer.warnings ?? (resultsOf(answer).length ? [] : ["No item passes the rules."])));
}

// `reveals` scrolls to the view, `takesFocus` moves the keyboard there, and `keepsUrl` adds nothing to the browser's history.
// A wish outlasts its own request, since a later one may overtake that.
function ask(newWishes = {}) {
  wishes = { ...wishes, keepsUrl: false, ...newWishes };
  latestDrawing = askAndDraw(++latestAsk);
}

async function askAndDraw(turn) {
  const view = { answers: [], shelves: [], messages: [] };
  await fetchView(view).catch((error) => view.messages.push(error.message));
  const results = [...view.answers, ...view.shelves].flatMap(({ answer }) => resultsOf(answer));
  const cardOf = await cardsOf([...cart, ...results.flatMap((result) => [result.item, ...targetsShown(result)])]);
  await clickEnded;
  if (turn !== latestAsk) return;
  const [url, hadFocus] = [viewUrl({ item: view.itemId }), byId("view").contains(document.activeElement)];
  if (url !== location.href) history[wishes.keepsUrl ? "replaceState" : "pushState"](null, "", url);
  drawItem(view.item, view.otherMatches);
  byId("user-name").textContent = view.query?.user && !view.item ? `The user ${view.query.user}` : "";
  drawShelves(view.shelves, cardOf);
  drawResults(view.query ?? {}, view.answers, cardOf);
  drawHistory(view.history);
  drawCart(cardOf);
  drawCopies(view.query);
  byId("message").textContent = [...new Set(view.messages)].join(" ");
  document.title = [view.item?.title ?? view.itemId ?? valueOf("user"), "Crossrec console"].filter(Boolean).join(" · ");
  if (wishes.takesFocus || (hadFocus && document.activeElement === document.body)) byId("view").focus({ preventScroll: true });
  const top = byId("view").getBoundingClientRect().top;
  if (wishes.reveals && (top < 0 || top > innerHeight / 3)) byId("view").scrollIntoView();
  wishes = {};
}

async function submit(event) {
  event.preventDefault();
  const text = valueOf("cart-item");
  try {
    (await findItem(text)).slice(0, 1).forEach(({ id }) => cart.add(id));
  } catch (error) {
    latestAsk++;
    byId("message").textContent = error.message;
    return byId("message").scrollIntoView({ block: "nearest" });
  }
  byId("cart-item").value = "";
  // Someone who is filling the cart or entering the key wants to stay in the form.
  ask({ reveals: !text && document.activeElement.id !== "key" });
}

async function suggestItems(text) {
  const { items, properties } = await lookUp("catalog", { q: text }).catch(() => ({ items: [], properties: [] }));
  suggest("items", items);
  suggest("properties", properties);
}

async function showWhatTheKeyOpens() {
  sessionStorage.setItem(KEY_NAME, valueOf("key"));
  await showStatus();
  const users = lacksKey() ? { users: [] } : lookUp("users").catch(() => ({ users: [] }));
  await Promise.all([showModel(), suggestItems("")]);
  suggest("users", (await users).users);
}

function showView() {
  fillFormFromUrl();
  ask({ keepsUrl: true });
}

function start() {
  byId("key-row").hidden = !status.needsKey && !status.needsQueryKey;
  byId("form").onsubmit = submit;
  byId("form").onchange = (event) => { if (event.target.id !== "cart-item") ask(); };
  byId("add-rule").onclick = () => addRule().focus();
  byId("key").onchange = showWhatTheKeyOpens;
  byId("copy").onclick = () => copy("curl", "copy-note");
  byId("copy-placement").onclick = () => copy("as-placement", "copy-placement-note");
  let typing;
  for (const id of ["item", "cart-item", "pin"]) {
    byId(id).oninput = ({ target }) => { clearTimeout(typing); typing = setTimeout(suggestItems, TYPING_MILLISECONDS, target.value); };
  }
  addEventListener("popstate", showView);
  showView();
  // Until now, Enter in a field would have reloaded the page.
  byId("main").hidden = false;
  showWhatTheKeyOpens();
}

// The view is drawn again once a new model answers, or the server is back.
async function watch(before) {
  const now = (await showStatus()) ? `model ${status.model}` : "down";
  if (byId("main").hidden) {
    if (now !== "down") start();
  } else {
    const isEditing = byId("form").contains(document.activeElement) && document.activeElement.matches("input") && viewUrl() !== location.href;
    if (now !== before && now !== "down" && !isEditing) ask({ keepsUrl: true });
    await showModel();
  }
  setTimeout(watch, REFRESH_MILLISECONDS, now);
}

byId("key").value = sessionStorage.getItem(KEY_NAME) ?? "";
watch();
