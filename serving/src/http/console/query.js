const REASONS_SHOWN = 4;
const RESULTS_SHOWN = 8;
const PROMOTED_SHARE = 0.25;
const cart = new Set();
let latestAsk = 0;
let latestDrawing = null;

function buildQuery({ item, pin }, mayExplain) {
  const [user, placement, spread] = ["user", "placement", "spread"].map((id) => byId(id).value);
  const [num, epsilon, newShare] = ["num", "dither", "new-share"].map((id) => Number(byId(id).value));
  if (status.algorithm !== "ur") return { uid: user, iids: [...cart] };
  const rules = [...byId("rules").children].map((rule) => [...rule.children].map((input) => input.value)).filter(([name, value]) => name && value);
  const fields = rules.filter((rule) => rule[2] !== "promote").map(([name, value, bias]) => ({ name, values: [value], bias: Number(bias) }));
  const promote = rules.filter((rule) => rule[2] === "promote").map(([name, value]) => ({ share: PROMOTED_SHARE, fields: [{ name, values: [value], bias: -1 }] }));
  if (newShare) promote.push({ share: newShare, new: true });
  return {
    ...(placement && { placement }),
    ...(user && { user }),
    ...(item && { item }),
    ...(cart.size && { itemSet: [...cart] }),
    ...(fields.length && { fields }),
    ...(spread && { diversity: [{ name: spread, max: Number(byId("spread-max").value) }] }),
    ...(pin && { pins: [{ item: pin, position: Number(byId("pin-place").value) }] }),
    ...(promote.length && { promote }),
    ...(epsilon && { dither: { epsilon, seed: 1 } }),
    ...((num || !placement) && { num: num || RESULTS_SHOWN }),
    ...(mayExplain && { explain: true }),
  };
}

function showSimilar(item) {
  byId("user").value = "";
  cart.clear();
  byId("item").value = item;
}

function reasonChip({ event, field, target, weight, signals = {} }, titles) {
  const parts = Object.entries(signals).sort((a, b) => b[1] - a[1]);
  const title = parts.map(([signal, part]) => `${signal} +${part.toFixed(2)}`).join(", ");
  const [cause, signal] = [`${field ?? event} `, parts.length ? ` ${parts[0][0]}` : ""].map((text) => element("span", { className: "dim" }, text));
  return element("span", { className: "chip", title }, cause, `${titles.get(target) ?? target} +${weight.toFixed(2)}`, signal);
}

function resultLine(result, titles, topScore) {
  const button = (label, change) => element("button", { type: "button", onclick: () => { change(); ask(); } }, label);
  const actions = status.algorithm === "ur" ? [button("similar", () => showSimilar(result.item)), button("+ cart", () => cart.add(result.item))] : [];
  const reasons = (result.because ?? []).slice(0, REASONS_SHOWN).map((reason) => reasonChip(reason, titles));
  const more = (result.because?.length ?? 0) - REASONS_SHOWN;
  const note = result.because?.length === 0 && !result.placed ? "No match: filled in by rank." : more > 0 ? `and ${more} more` : "";
  const meter = element("div", { className: "meter" });
  meter.style.width = `${topScore > 0 ? Math.max(0, (100 * result.score) / topScore) : 0}%`;
  const name = element("span", { className: "name" }, ...named({ id: result.item, title: titles.get(result.item) }));
  const tag = result.placed ? [element("span", { className: "tag" }, result.placed === "pin" ? "pinned" : "promoted")] : [];
  const line = element("div", { className: "line" }, name, ...tag, element("span", { className: "score" }, result.score.toFixed(2)), ...actions);
  return element("li", {}, line, meter, ...reasons, element("small", {}, note));
}

const resultsOf = (answer) => answer.itemScores ?? answer.items.flatMap(Object.entries).map(([item, score]) => ({ item, score }));

function resultLines(answer, titles) {
  const results = resultsOf(answer);
  return results.map((result) => resultLine(result, titles, Math.max(...results.map(({ score }) => score))));
}

async function titlesOf(results) {
  const ids = new Set([...cart, ...results.flatMap((result) => [result.item, ...(result.because ?? []).slice(0, REASONS_SHOWN).map((reason) => reason.target)])]);
  // Very many long ids do not fit in a URL; they are then shown as they are.
  const { items } = await lookUp("catalog", { ids: JSON.stringify([...ids]) }).catch(() => ({ items: [] }));
  return new Map(items.map(({ id, title }) => [id, title]));
}

// A placement's variants come from a route of their own, so that looking at them is no impression.
async function fetchAnswers(query, body) {
  if (query.placement) return call("playground/variants.json", { method: "POST", body });
  return [{ answer: await call("queries.json", { method: "POST", body }) }];
}

function ask() {
  latestDrawing = askAndDraw(++latestAsk);
}

async function askAndDraw(turn) {
  const typed = ["item", "pin"].map((id) => itemMeant(byId(id).value));
  const [[history, mayExplain], item, pin] = await Promise.all([loadHistory(byId("user").value), ...typed]);
  const query = buildQuery({ item, pin }, mayExplain);
  const body = JSON.stringify(query);
  let [answers, message] = [[], ""];
  try {
    answers = await fetchAnswers(query, body);
    message = [...new Set(answers.flatMap(({ answer }) => answer.warnings ?? (resultsOf(answer).length ? [] : ["No item passes."])))].join(" ");
  } catch (error) {
    message = error.message;
  }
  const details = item ? lookUp("item", { id: item }).catch(() => null) : null;
  const [titles, found] = await Promise.all([titlesOf(answers.flatMap(({ answer }) => resultsOf(answer))), details]);
  await clickEnded;
  if (turn !== latestAsk) return;
  const column = ({ variant, share, answer }) =>
    element("div", {}, element("h3", {}, `${variant}, for ${Math.round(100 * share)}% of users`), element("ol", { className: "results" }, ...resultLines(answer, titles)));
  byId("results").replaceChildren(...(query.placement ? [] : answers.flatMap(({ answer }) => resultLines(answer, titles))));
  byId("variants").replaceChildren(...(query.placement ? answers.map(column) : []));
  byId("cart").replaceChildren(...[...cart].map((id) =>
    element("button", { type: "button", className: "chip", onclick: () => { cart.delete(id); ask(); } }, `${titles.get(id) ?? id} ×`)));
  byId("history").replaceChildren(...history);
  byId("history-box").hidden = !history.length;
  byId("message").textContent = message;
  const key = status.needsQueryKey ? ' -u "$CROSSREC_QUERY_KEY:"' : "";
  redraw("curl", [new Text(`curl${key} ${new URL("queries.json", location.href)} -d '${body.replaceAll("'", "'\\''")}'`)]);
  showItem(found);
}

// Without HTTPS there is no clipboard, and the selected text is then copied by hand.
async function copyCommand() {
  await latestDrawing;
  getSelection().selectAllChildren(byId("curl"));
  navigator.clipboard?.writeText(byId("curl").textContent).catch(() => {});
}

function addRule() {
  const rule = byId("rule").content.firstElementChild.cloneNode(true);
  const [name, value, , remove] = rule.children;
  value.onfocus = () => lookUp("catalog", { property: name.value }).then(({ values }) => suggest("values", values), () => {});
  remove.onclick = () => { rule.remove(); ask(); };
  byId("rules").append(rule);
  name.focus();
}

async function takeCartItem() {
  const text = byId("cart-item").value;
  byId("cart-item").value = "";
  if (text) cart.add(await itemMeant(text));
}

