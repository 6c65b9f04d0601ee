// Lets any part of the page ask for the view to be drawn again. Only the latest request is drawn.

/**
 * @typedef {object} DrawOptions
 * @property {boolean} [reveals] Scrolls to the view.
 * @property {boolean} [takesFocus] Moves the keyboard to the view.
 * @property {boolean} [keepsUrl] Adds nothing to the browser's history.
 */

/** @typedef {(options: DrawOptions) => void} Draw */

/** @type {() => Promise<Draw>} */
let prepareDrawing;
let latestTurn = 0;
let latestDrawing = Promise.resolve();
let clickEnded = Promise.resolve();
/**
 * These are kept until a view is drawn, since a newer request may replace the one that gave them.
 * @type {DrawOptions}
 */
let pendingOptions = {};

/** @param {() => Promise<Draw>} prepare Fetches all that the view needs, and returns a function that draws it. */
export function answerAsksWith(prepare) {
  prepareDrawing = prepare;
  addEventListener("pointerdown", noteClick);
}

/** @param {DrawOptions} options */
export function ask(options = {}) {
  pendingOptions = { ...pendingOptions, keepsUrl: false, ...options };
  latestTurn += 1;
  latestDrawing = drawIfLatest(latestTurn);
}

/** Keeps the requests that are under way from being drawn. */
export function cancelAsks() {
  latestTurn += 1;
}

export function untilDrawn() {
  return latestDrawing;
}

/** @param {number} turn */
async function drawIfLatest(turn) {
  const draw = await prepareDrawing();
  await clickEnded;
  if (turn !== latestTurn) return;
  draw(pendingOptions);
  pendingOptions = {};
}

/**
 * A press on a button or a link ends the edit of a field, which asks again.
 * Drawing that answer before the release would move or replace what was pressed, and lose the click.
 * @param {PointerEvent} event
 */
function noteClick({ button, target }) {
  const isOnControl = target instanceof Element && target.closest("a, button, summary");
  if (button !== 0 || !isOnControl) return;
  clickEnded = new Promise((resolve) => {
    for (const end of ["pointerup", "pointercancel"]) {
      addEventListener(end, () => setTimeout(resolve), { once: true });
    }
  });
}
