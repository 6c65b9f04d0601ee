// Users' text enters the page only through append() and properties, never as markup.
const byId = (id) => document.getElementById(id);
const REASONS_SHOWN = 4;
const cart = new Set();
let status = {};
let latestAsk = 0;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

async function call(path, options = {}) {
  const response = await fetch(path, options);
  const body = await response.json();
  if (!response.ok) throw new Error(body.message);
  return body;
}

const catalog = (parameters) => call(`playground/catalog.json?${new URLSearchParams(parameters)}`);

function users(parameters) {
  const key = String.fromCharCode(...new TextEncoder().encode(`${byId("key").value}:`));
  const headers = byId("key").value ? { Authorization: `Basic ${btoa(key)}` } : {};
  return call(`playground/users.json?${new URLSearchParams(parameters)}`, { headers });
}

function suggest(list, entries) {
  byId(list).replaceChildren(...entries.map((entry) => element("option", { value: entry.id ?? entry }, entry.title ?? "")));
}

const named = ({ id, title }) => (title ? [title, " ", element("small", {}, id)] : [id]);

function buildQuery(mayExplain) {
  const [user, item, epsilon] = ["user", "item", "dither"].map((id) => byId(id).value);
  if (status.algorithm !== "ur") return { uid: user, iids: [...cart] };
  const fields = [...byId("rules").children]
    .map((rule) => [...rule.children].map((input) => input.value))
    .filter(([name, value]) => name && value)
    .map(([name, value, bias]) => ({ name, values: [value], bias: Number(bias) }));
  return {
    ...(user && { user }),
    ...(item && { item }),
    ...(cart.size && { itemSet: [...cart] }),
    ...(fields.length && { fields }),
    ...(epsilon && { dither: { epsilon: Number(epsilon), seed: 1 } }),
    num: Number(byId("num").value),
    ...(mayExplain && { explain: true }),
  };
}

// Returns the history's lines, and whether this visitor may see it.
async function loadHistory(user) {
  if (!user) return [[], true];
  const hidden = element("li", { className: "dim" }, "Enter the access key to see this user's history, and the reasons that it gives.");
  if (status.needsKey && !byId("key").value) return [[hidden], false];
  try {
    const { history, total } = await users({ user });
    const line = (action) => element("li", {}, element("small", {}, `${action.time?.slice(0, 10) ?? ""} ${action.event} `), ...named(action));
    const note = total ? `${history.length} of ${total} shown` : "No events yet, so popular items fill the answer.";
    return [[...history.map(line), element("li", { className: "dim" }, note)], true];
  } catch (error) {
    return [[element("li", {}, error.message), hidden], false];
  }
}

function resultLine(result, titles, topScore) {
  const button = (label, change) => element("button", { type: "button", onclick: () => { change(); ask(); } }, label);
  const actions = status.algorithm === "ur" ? [button("similar", () => { byId("item").value = result.item; }), button("+ cart", () => cart.add(result.item))] : [];
  const reasons = (result.because ?? []).slice(0, REASONS_SHOWN).map(({ event, field, target, weight }) =>
    element("span", { className: "chip" }, element("span", { className: "dim" }, `${field ?? event} `), `${titles.get(target) ?? target} +${weight.toFixed(2)}`));
  const more = (result.because?.length ?? 0) - REASONS_SHOWN;
  const note = result.because?.length === 0 ? "No match: filled in by rank." : more > 0 ? `and ${more} more` : "";
  const meter = element("div", { className: "meter" });
  meter.style.width = `${topScore > 0 ? Math.max(0, (100 * result.score) / topScore) : 0}%`;
  const name = element("span", { className: "name" }, ...named({ id: result.item, title: titles.get(result.item) }));
  return element("li", {}, element("div", { className: "line" }, name, element("span", { className: "score" }, result.score.toFixed(2)), ...actions), meter, ...reasons, element("small", {}, note));
}

async function titlesOf(results) {
  const ids = new Set([...cart, ...results.flatMap((result) => [result.item, ...(result.because ?? []).slice(0, REASONS_SHOWN).map((reason) => reason.target)])]);
  // Very many long ids do not fit in a URL; they are then shown as they are.
  const { items } = await catalog({ ids: JSON.stringify([...ids]) }).catch(() => ({ items: [] }));
  return new Map(items.map(({ id, title }) => [id, title]));
}

async function ask() {
  const turn = ++latestAsk;
  const [history, mayExplain] = await loadHistory(byId("user").value);
  const body = JSON.stringify(buildQuery(mayExplain));
  let [results, message] = [[], ""];
  try {
    const answer = await call("queries.json", { method: "POST", body });
    results = answer.itemScores ?? answer.items.flatMap(Object.entries).map(([item, score]) => ({ item, score }));
    message = answer.warnings?.join(" ") ?? (results.length ? "" : "No item passes.");
  } catch (error) {
    message = error.message;
  }
  const titles = await titlesOf(results);
  if (turn !== latestAsk) return;
  const topScore = Math.max(...results.map((result) => result.score));
  byId("results").replaceChildren(...results.map((result) => resultLine(result, titles, topScore)));
  byId("cart").replaceChildren(...[...cart].map((id) =>
    element("button", { type: "button", className: "chip", onclick: () => { cart.delete(id); ask(); } }, `${titles.get(id) ?? id} ×`)));
  byId("history").replaceChildren(...history);
  byId("history-box").hidden = !history.length;
  byId("message").textContent = message;
  byId("curl").textContent = `curl ${new URL("queries.json", location.href)} -d '${body.replaceAll("'", "'\\''")}'`;
}

function addRule() {
  const rule = byId("rule").content.firstElementChild.cloneNode(true);
  const [name, value, , remove] = rule.children;
  value.onfocus = async () => suggest("values", (await catalog({ property: name.value })).values);
  remove.onclick = () => { rule.remove(); ask(); };
  byId("rules").append(rule);
  name.focus();
}

function takeCartItem() {
  if (byId("cart-item").value) cart.add(byId("cart-item").value);
  byId("cart-item").value = "";
}

async function suggestItems(text) {
  const { items, properties } = await catalog({ q: text });
  suggest("items", items);
  suggest("properties", properties);
}

const suggestUsers = () => users({}).then((found) => suggest("users", found.users), () => suggest("users", []));

async function start() {
  status = await call("./", { headers: { Accept: "application/json" } });
  byId("status").textContent = `${status.app}, model ${status.model ?? "missing"}, ${status.backEnd}`;
  byId("key-row").hidden = !status.needsKey;
  byId("item-row").hidden = byId("search-options").hidden = status.algorithm !== "ur";
  if (status.algorithm !== "ur") byId("cart-name").textContent = "Items to rank";
  byId("form").onsubmit = (event) => { event.preventDefault(); takeCartItem(); ask(); };
  byId("form").onchange = (event) => { if (event.target.id !== "cart-item") ask(); };
  byId("add-rule").onclick = addRule;
  byId("key").onchange = suggestUsers;
  byId("item").oninput = byId("cart-item").oninput = (event) => suggestItems(event.target.value);
  await ask();
  if (status.model) await Promise.all([suggestItems(""), status.needsKey || suggestUsers()]);
}

start();
