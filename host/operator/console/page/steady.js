// Keeps a live update from turning a click that was meant for one row into an action on another.
import { byId, notify } from "./dom.js";

/** About the time that a person needs to notice a change and hold back a click. */
const SETTLING_MS = 700;
/** A mouse that has been still for longer is taken to be parked, and holds nothing in place. */
const AIMING_MS = 2000;

const queue = byId("queue");
/** @type {?{x: number, y: number, time: number}} */
let mouse = null;
/** @type {WeakMap<Element, ReturnType<typeof setTimeout>>} */
const timers = new WeakMap();

/** The place of each guarded button on the screen. */
function places() {
  /** @type {Map<Element, DOMRect>} */
  const found = new Map();
  const lists = ["refusals", "alerts", "groups"].map((id) => byId(id).children);
  for (const holders of [byId("refused").querySelectorAll(":scope > .heading"), ...lists]) {
    for (const holder of holders) {
      // Measuring inside a row that is off the screen would make the browser lay it out.
      const { top, bottom } = holder.getBoundingClientRect();
      if (top >= innerHeight) break;
      if (bottom <= 0) continue;
      for (const button of holder.querySelectorAll("[data-guarded]")) found.set(button, button.getBoundingClientRect());
    }
  }
  return found;
}

/** Returns a function that scrolls the row at which the mouse is aiming back to where it is now. */
function holdRow() {
  const row = mouse && performance.now() - mouse.time < AIMING_MS && document.elementFromPoint(mouse.x, mouse.y)?.closest("#queue .card");
  if (!row) return () => {};
  const [{ top }, state] = [row.getBoundingClientRect(), row.className];
  const scroller = getComputedStyle(queue).overflowY === "auto" ? queue : window;
  // A row that changes its state sinks down the list, and the view must not go with it.
  return () => row.isConnected && row.className === state && scroller.scrollBy(0, row.getBoundingClientRect().top - top);
}

/** Runs an update. A button that it moves or brings in takes no click for a moment. @param {() => void} update */
export function steadily(update) {
  if (document.hidden) return update();
  const [before, restoreRow] = [places(), holdRow()];
  update();
  restoreRow();
  for (const [button, { x, y, height }] of places()) {
    const old = before.get(button);
    if (old && Math.hypot(old.x - x, old.y - y) < height / 4) continue;
    button.toggleAttribute("data-settling", true);
    clearTimeout(timers.get(button));
    timers.set(button, setTimeout(() => button.removeAttribute("data-settling"), SETTLING_MS));
  }
}

queue.addEventListener("pointermove", ({ pointerType, clientX, clientY }) => {
  mouse = pointerType === "mouse" ? { x: clientX, y: clientY, time: performance.now() } : null;
});
queue.addEventListener("pointerleave", () => (mouse = null));

/** @param {MouseEvent} event */
function refuseStrayClick(event) {
  // The keyboard's clicks have no count, and its focus stays with its row.
  if (event.detail === 0 || !(event.target instanceof Element && event.target.closest("[data-settling]"))) return;
  event.stopPropagation();
  notify("The list moved as you clicked, so nothing was done. Check the name, and click again.");
}

document.addEventListener("click", refuseStrayClick, { capture: true });
