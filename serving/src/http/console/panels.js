const REFRESH_MILLISECONDS = 5000;

// Returns the history's lines, and whether this visitor may see it.
async function loadHistory(user) {
  if (!user) return [[], true];
  const hidden = element("li", { className: "dim" }, "Enter the access key to see this user's history, and the reasons that it gives.");
  if (lacksKey()) return [[hidden], false];
  try {
    const { history, total } = await lookUp("users", { user });
    const line = (action) => element("li", {}, element("small", {}, `${action.time?.slice(0, 10) ?? ""} ${action.event} `), ...named(action));
    const note = total ? `${history.length} of ${total} shown` : "No events yet, so popular items fill the answer.";
    return [[...history.map(line), element("li", { className: "dim" }, note)], true];
  } catch (error) {
    return [[element("li", {}, error.message), hidden], false];
  }
}

function showItem(item) {
  byId("item-box").hidden = !item;
  if (!item) return;
  const shown = (value) => (typeof value === "object" ? JSON.stringify(value) : String(value)).slice(0, 200);
  const property = ([name, value]) => element("span", { className: "chip" }, element("span", { className: "dim" }, `${name} `), shown(value));
  const neighbour = (other) => {
    const link = element("button", { type: "button", className: "link", onclick: () => { showSimilar(other.id); ask(); } }, other.title ?? other.id);
    return element("li", {}, link, element("small", {}, ` ${other.weight.toPrecision(2)}`));
  };
  const list = ([signal, others]) =>
    element("div", {}, element("h3", {}, signal), element("ul", {}, ...(others.length ? others.map(neighbour) : [element("li", { className: "dim" }, "none")])));
  byId("item-name").replaceChildren(...named(item));
  byId("item-properties").replaceChildren(...Object.entries(item.properties).map(property));
  byId("neighbours").replaceChildren(...Object.entries(item.neighbours).map(list));
}

function ago(time, now) {
  const seconds = Math.max(0, (Date.parse(now) - Date.parse(time)) / 1000);
  const [unit, size] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, size]) => seconds >= size) ?? ["second", 1];
  return new Intl.RelativeTimeFormat("en").format(-Math.floor(seconds / size) || -0, unit);
}

function modelLines({ now, model, events }) {
  const [line, warning] = ["", "warning"].map((className) => (text) => element("li", { className }, text));
  const [fit, count] = [model?.blend?.fit, (number) => number.toLocaleString("en")];
  return [
    line(model ? `Trained ${ago(model.trainedAt, now)}, with ${model.scoring} scoring, on ${count(model.users)} users and ${count(model.items)} items.` : "There is no model yet."),
    ...(fit ? [line(`NDCG@10 on held-out events is ${fit.ndcg.toFixed(3)}, and ${fit.recentBestsellers.toFixed(3)} for recent bestsellers.`)] : []),
    ...(model?.blend && !fit ? [line("There were too few users to fit on, so fixed defaults apply.")] : []),
    line(events.latest ? `This server has accepted ${count(events.accepted)} events, the latest ${ago(events.latest, now)}.` : "This server has accepted no events since it started."),
    ...(events.reachTheStore ? [] : [warning("Accepted events do not reach the store; see the server's log.")]),
    ...(model?.warnings ?? []).map(warning),
  ];
}

async function showModel() {
  const found = lacksKey() ? null : await lookUp("model").catch(() => null);
  redraw("model", found ? modelLines(found) : [element("li", { className: "dim" }, "Enter the access key to see this.")]);
  const [names, select] = [["", ...(found?.placements ?? [])], byId("placement")];
  if (JSON.stringify(names) !== JSON.stringify([...select.options].map(({ value }) => value))) {
    select.replaceChildren(...names.map((value) => element("option", { value }, value || "none")));
  }
  byId("placement-row").hidden = names.length === 1;
}

async function suggestItems(text) {
  const { items, properties } = await lookUp("catalog", { q: text }).catch(() => ({ items: [], properties: [] }));
  suggest("items", items);
  suggest("properties", properties);
}

async function showWhatTheKeyOpens() {
  const { users } = lacksKey() ? { users: [] } : await lookUp("users").catch(() => ({ users: [] }));
  suggest("users", users);
  await Promise.all([suggestItems(""), showModel()]);
}

async function start() {
  status = await call("./");
  byId("status").textContent = `${status.app}, model ${status.model ?? "missing"}, ${status.backEnd}`;
  byId("key-row").hidden = !status.needsKey && !status.needsQueryKey;
  byId("item-row").hidden = byId("search-options").hidden = status.algorithm !== "ur";
  if (status.algorithm !== "ur") byId("cart-name").textContent = "Items to rank";
  byId("form").onsubmit = (event) => { event.preventDefault(); takeCartItem().then(ask); };
  byId("form").onchange = (event) => { if (event.target.id !== "cart-item") ask(); };
  byId("add-rule").onclick = addRule;
  byId("key").onchange = showWhatTheKeyOpens;
  byId("copy").onclick = copyCommand;
  for (const id of ["item", "cart-item", "pin"]) byId(id).oninput = (event) => suggestItems(event.target.value);
  setInterval(showModel, REFRESH_MILLISECONDS);
  // Until now, Enter in a field would have reloaded the page.
  byId("main").hidden = false;
  ask();
  showWhatTheKeyOpens();
}

start().catch((error) => { byId("status").textContent = `The server did not answer (${error.message}). Reload the page to try again.`; });
