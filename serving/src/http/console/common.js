// Users' text enters the page only through append() and properties, never as markup.
const byId = (id) => document.getElementById(id);
let status = {};

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// Equal children stay, and so does a selection within them.
function redraw(id, children) {
  const [parent, shown] = [byId(id), [...byId(id).childNodes]];
  children.forEach((child, at) => {
    if (!shown[at]) parent.append(child);
    else if (!shown[at].isEqualNode(child)) shown[at].replaceWith(child);
  });
  for (const extra of shown.slice(children.length)) extra.remove();
}

// A press on a button ends the edit of a field, which asks again.
// Drawing that answer before the release would move or replace the button, and lose the click.
let clickEnded = Promise.resolve();
addEventListener("pointerdown", ({ button, target }) => {
  if (button !== 0 || !target.closest("button, summary")) return;
  clickEnded = new Promise((resolve) => {
    for (const end of ["pointerup", "pointercancel"]) addEventListener(end, () => setTimeout(resolve), { once: true });
  });
});

async function call(path, options = {}) {
  const key = String.fromCharCode(...new TextEncoder().encode(`${byId("key").value}:`));
  const headers = { Accept: "application/json", ...(byId("key").value && { Authorization: `Basic ${btoa(key)}` }) };
  const response = await fetch(path, { ...options, headers });
  const body = await response.json();
  if (!response.ok) throw new Error(body.message);
  return body;
}

const lookUp = (name, parameters = {}) => call(`playground/${name}.json?${new URLSearchParams(parameters)}`);
const lacksKey = () => status.needsKey && !byId("key").value;
const named = ({ id, title }) => (title ? [title, " ", element("small", {}, id)] : [id]);

function suggest(list, entries) {
  byId(list).replaceChildren(...entries.map((entry) => element("option", { value: entry.id ?? entry }, entry.title ?? "")));
}

// The id of the item that some text means: its own id, or else the best match among ids and titles.
async function itemMeant(text) {
  if (!text) return text;
  const { items } = await lookUp("catalog", { q: text }).catch(() => ({ items: [] }));
  return (items.find(({ id }) => id === text) ?? items[0])?.id ?? text;
}

