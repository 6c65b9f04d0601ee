// Keeps the header, the warning at the top and the model's panel up to date.

import { asType, byId, dim, element, fieldValue, redraw } from "console/elements.js";
import { offer } from "console/form.js";
import { Failure, fetchModel, isRecommender, lacksKey, refreshStatus, serverStatus } from "console/server.js";

/** @import { Model, ModelReport } from "console/types.js" */

/** @type {{ name: Intl.RelativeTimeFormatUnit, seconds: number }[]} */
const TIME_UNITS = [
  { name: "day", seconds: 86400 },
  { name: "hour", seconds: 3600 },
  { name: "minute", seconds: 60 },
];

/**
 * @param {string} time
 * @param {string} now
 */
function ago(time, now) {
  const age = Math.max(0, (Date.parse(now) - Date.parse(time)) / 1000);
  const unit = TIME_UNITS.find(({ seconds }) => age >= seconds) ?? { name: "second", seconds: 1 };
  // A negative zero reads as "0 seconds ago", and a positive one as "in 0 seconds".
  return new Intl.RelativeTimeFormat("en").format(-Math.floor(age / unit.seconds) || -0, unit.name);
}

/** @param {number} number */
function count(number) {
  return number.toLocaleString("en");
}

/** @param {string} text */
function line(text) {
  return element("li", {}, text);
}

/** @param {string} text */
function warningLine(text) {
  return element("li", { className: "warning" }, text);
}

/**
 * @param {Model} model
 * @param {string} now
 */
function trainingLines(model, now) {
  const data = `${count(model.users)} users and ${count(model.items)} items`;
  const lines = [line(`Trained ${ago(model.trainedAt, now)}, with ${model.scoring} scoring, on ${data}.`)];
  const [isBetter, verdict] = model.verdict ?? [];
  if (verdict) lines.push(isBetter ? line(verdict) : warningLine(verdict));
  else if (model.blend) lines.push(line("There were too few users to fit on, so fixed defaults apply."));
  return lines;
}

/** @param {ModelReport} report */
function modelLines({ now, model, events }) {
  const lines = model ? trainingLines(model, now) : [line("There is no model yet.")];
  if (events.latest) {
    lines.push(
      line(`This server has accepted ${count(events.accepted)} events, the latest ${ago(events.latest, now)}.`),
    );
  } else {
    lines.push(line("This server has accepted no events since it started."));
  }
  if (!events.reachTheStore) lines.push(warningLine("Accepted events do not reach the store; see the server's log."));
  if (model) lines.push(...model.warnings.map(warningLine));
  return lines;
}

/**
 * The chosen placement stays, whatever the server says or fails to say.
 * @param {HTMLSelectElement} select
 * @param {string[]} names
 */
function offerPlacements(select, names) {
  const chosen = select.value;
  const wanted = [...new Set(["", ...names, chosen])];
  const offered = [...select.options].map(({ value }) => value);
  if (JSON.stringify(wanted) === JSON.stringify(offered)) return;
  select.replaceChildren();
  for (const name of wanted) offer(select, name);
  select.value = chosen;
}

export async function showModel() {
  const key = fieldValue("key");
  const found = lacksKey()
    ? new Failure("missingKey")
    : await fetchModel().catch((/** @type {Error} */ error) => error);
  if (key !== fieldValue("key")) return;

  const failure = found instanceof Failure ? found : undefined;
  const lines = found instanceof Error ? [dim(found.message, "li")] : modelLines(found);
  if (serverStatus.modelProblem && failure?.kind !== "noAnswer") lines.unshift(warningLine(serverStatus.modelProblem));
  redraw("model", lines);
  byId("key-note").textContent = failure?.kind === "refusedKey" ? failure.message : "";

  const placements = asType(byId("placement"), HTMLSelectElement);
  if (!(found instanceof Error)) offerPlacements(placements, found.placements);
  byId("placement-row").hidden = placements.options.length < 2;
}

function modelProblemInWords() {
  const { model, modelProblem } = serverStatus;
  if (!modelProblem) return "";
  const effect = model ? "A newer model could not be loaded, so the one before still answers" : "No model is loaded";
  return `${effect}: ${modelProblem}`;
}

/** Returns whether the server answers. */
export async function showStatus() {
  const error = await refreshStatus();
  const problem = error ? `${error.message} The console keeps trying.` : modelProblemInWords();
  redraw("problem", problem ? [new Text(problem)] : []);
  byId("problem").hidden = !problem;
  byId("item-row").hidden = !isRecommender();
  byId("search-options").hidden = !isRecommender();
  const { app, model, backEnd } = serverStatus;
  if (app) {
    if (!isRecommender()) byId("cart-name").textContent = "Items to rank";
    redraw("status", [new Text(`${app}, model ${model ?? "missing"}, ${backEnd}`)]);
  }
  return !error;
}
