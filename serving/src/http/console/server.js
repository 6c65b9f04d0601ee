// Asks the server, and says in plain words why it would not answer.
const NO_ANSWER = "The server does not answer.";
const KEY_REFUSED = "That key was refused.";
// A URL can hold only so many ids.
const ID_BYTES_PER_REQUEST = 6000;
let status = {};

const lacksKey = () => status.needsKey && !byId("key").value;

function refusal(response, { message }) {
  if (response.status !== 401) return message;
  if (!byId("key").value) return "Enter the access key to see this.";
  return message.includes("query key") ? "That key opens only queries. Enter the access key to see this." : KEY_REFUSED;
}

async function call(path, options = {}) {
  const key = String.fromCharCode(...new TextEncoder().encode(`${byId("key").value}:`));
  const headers = { Accept: "application/json", ...(byId("key").value && { Authorization: `Basic ${btoa(key)}` }) };
  const response = await fetch(path, { ...options, headers, signal: AbortSignal.timeout(20_000) }).catch(() => null);
  // A proxy in front of a stopped server answers with a page of its own.
  const body = await response?.json().catch(() => null);
  if (!body) throw new Error(NO_ANSWER);
  if (!response.ok) throw Object.assign(new Error(refusal(response, body)), { isAboutKey: response.status === 401 });
  return body;
}

const lookUp = (name, parameters = {}) => call(`playground/${name}.json?${new URLSearchParams(parameters)}`);
const post = (path, query) => call(path, { method: "POST", body: JSON.stringify(query) });

// The items that some text may mean, the best match first.
const itemsMeant = async (text) => (text.trim() ? (await lookUp("catalog", { q: text })).items : []);

// Returns a function that gives an id's title, price and category, as far as they are known.
async function cardsOf(ids) {
  const groups = [[]];
  for (const id of new Set(ids)) {
    if (encodeURIComponent(JSON.stringify(groups.at(-1))).length > ID_BYTES_PER_REQUEST) groups.push([]);
    groups.at(-1).push(id);
  }
  const found = await Promise.all(groups.map((group) => lookUp("catalog", { ids: JSON.stringify(group) }).catch(() => ({ items: [] }))));
  const cards = new Map(found.flatMap(({ items }) => items.map((card) => [card.id, card])));
  return (id) => cards.get(id) ?? { id };
}
