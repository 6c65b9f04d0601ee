// Keeps the header, the warning at the top and the model's panel up to date.
function ago(time, now) {
  const seconds = Math.max(0, (Date.parse(now) - Date.parse(time)) / 1000);
  const [unit, size] = [["day", 86400], ["hour", 3600], ["minute", 60]].find(([, size]) => seconds >= size) ?? ["second", 1];
  return new Intl.RelativeTimeFormat("en").format(-Math.floor(seconds / size) || -0, unit);
}

const warningLine = (text) => element("li", { className: "warning" }, text);

function modelLines({ now, model, events }) {
  const [line, count] = [(text) => element("li", {}, text), (number) => number.toLocaleString("en")];
  const [isBetter, verdict] = model?.verdict ?? [];
  return [
    line(model ? `Trained ${ago(model.trainedAt, now)}, with ${model.scoring} scoring, on ${count(model.users)} users and ${count(model.items)} items.` : "There is no model yet."),
    ...(verdict ? [(isBetter ? line : warningLine)(verdict)] : []),
    ...(model?.blend && !verdict ? [line("There were too few users to fit on, so fixed defaults apply.")] : []),
    line(events.latest ? `This server has accepted ${count(events.accepted)} events, the latest ${ago(events.latest, now)}.` : "This server has accepted no events since it started."),
    ...(events.reachTheStore ? [] : [warningLine("Accepted events do not reach the store; see the server's log.")]),
    ...(model?.warnings ?? []).map(warningLine),
  ];
}

// The chosen placement stays, whatever the server says or fails to say.
function offerPlacements(names) {
  const [select, chosen] = [byId("placement"), valueOf("placement")];
  const all = [...new Set(["", ...names, chosen])];
  if (JSON.stringify(all) !== JSON.stringify([...select.options].map(({ value }) => value))) {
    select.replaceChildren();
    all.forEach((name) => offer(select, name));
    select.value = chosen;
  }
}

async function showModel() {
  const key = valueOf("key");
  const found = lacksKey() ? new Error("Enter the access key to see this.") : await lookUp("model").catch((error) => error);
  if (key !== valueOf("key")) return;
  const problem = status.modelProblem && found.message !== NO_ANSWER ? [warningLine(status.modelProblem)] : [];
  redraw("model", [...problem, ...(found instanceof Error ? [dim(found.message, "li")] : modelLines(found))]);
  byId("key-note").textContent = found.message === KEY_REFUSED ? KEY_REFUSED : "";
  if (found.placements) offerPlacements(found.placements);
  byId("placement-row").hidden = byId("placement").options.length < 2;
}

// Returns whether the server answers.
async function showStatus() {
  // Beyond loopback even the status needs a key, and the form is where that is entered.
  const found = await call("./").catch((error) => (error.isAboutKey ? { algorithm: "ur", needsKey: true, needsQueryKey: true } : error));
  if (!(found instanceof Error)) status = found;
  const failure = status.modelProblem && `${status.model ? "A newer model could not be loaded, so the one before still answers" : "No model is loaded"}: ${status.modelProblem}`;
  const problem = found instanceof Error ? `${found.message} The console keeps trying.` : failure;
  redraw("problem", problem ? [new Text(problem)] : []);
  byId("problem").hidden = !problem;
  byId("item-row").hidden = byId("search-options").hidden = status.algorithm !== "ur";
  if (status.app && status.algorithm !== "ur") byId("cart-name").textContent = "Items to rank";
  if (status.app) redraw("status", [new Text(`${status.app}, model ${status.model ?? "missing"}, ${status.backEnd}`)]);
  return !(found instanceof Error);
}
