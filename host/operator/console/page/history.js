// The history, a page at a time. The newest page is live.
import { byId, make, Rows, setText, withAttributes } from "./dom.js";
import { causeOf, get } from "./server.js";
import { clock, identity, serviceName } from "./text.js";

/**
 * @typedef {{time: string, event: string, service: string, target: ?string, originator: ?string, user: ?string,
 *   operator: ?string, reason: ?string, cause: ?string, criteria: ?string}} Entry
 */

const PAGE = 50;
const PAUSE_MS = 1000;
const REFRESH_MS = 10_000;
/** @type {Record<string, string>} */
const EVENTS = {
  raised: "Raised",
  acknowledged: "Acknowledged",
  modified: "Modified",
  cancelled: "Cancelled",
  refused: "Refused",
  "emergency-ended": "Emergency ended",
  "peril-ended": "Peril ended",
};

/** @type {Entry[]} */
let entries = [];
/** The time at which the page ends, unless it is the newest. @type {?string} */
let before = null;
let dueAt = 0;
let isBusy = false;

/** @param {Entry} entry */
function line({ time, event, service, target, originator, user, operator, reason, cause, criteria }) {
  const subject = event.endsWith("-ended") ? null : (originator ?? user);
  const actor = operator ? make("bdi", operator) : user && user !== subject && identity(user);
  const what = make(
    "span",
    subject && identity(subject),
    subject && target && " to ",
    criteria ? make("bdi", criteria) : target && identity(target),
    make("span.quiet", `\u00a0· ${serviceName(service)}`),
    ...(actor ? ["\u00a0· by ", actor] : []),
    ...(reason ? [": ", make("q", reason)] : []),
    cause && `\u00a0· ${cause}`,
  );
  const name = withAttributes(make("strong", EVENTS[event] ?? event), { "data-event": event });
  return make("li.entry", withAttributes(make("time.quiet", clock(time)), { datetime: time }), name, what);
}

const rows = new Rows("history", (/** @type {Entry} */ entry) => JSON.stringify(entry), line);

async function readIfDue() {
  if (isBusy || performance.now() < dueAt || document.hidden || byId("history-panel").hidden) return;
  const asked = before;
  [isBusy, dueAt] = [true, asked ? Infinity : performance.now() + REFRESH_MS];
  try {
    const page = await get("v1/history", { limit: String(PAGE), ...(asked && { before: asked }) });
    if (asked === before) show(page);
  } catch (error) {
    dueAt = Math.min(dueAt, performance.now() + REFRESH_MS);
    setText(byId("history-note"), `The history is out of date: ${causeOf(error)}.`);
  }
  setTimeout(() => {
    isBusy = false;
    readIfDue();
  }, PAUSE_MS);
}

/** @param {Entry[]} page */
function show(page) {
  entries = page;
  rows.show(entries);
  const newest = entries.length > 0 ? "" : "Nothing has happened yet.";
  setText(byId("history-note"), before ? `${entries.length > 0 ? "These are from" : "There is nothing"} before ${clock(before)}.` : newest);
  byId("history-older").setAttribute("aria-disabled", String(entries.length < PAGE));
  byId("history-newest").setAttribute("aria-disabled", String(!before));
}

/** @param {?string} end */
function turnTo(end) {
  [before, dueAt] = [end, 0];
  byId("history-panel").scrollTo(0, 0);
  readIfDue();
}

/** Called when the board has changed. */
export function refreshHistory() {
  if (!before) dueAt = 0;
  readIfDue();
}

byId("history-older").addEventListener("click", () => entries.length >= PAGE && turnTo(entries[entries.length - 1].time));
byId("history-newest").addEventListener("click", () => before && turnTo(null));
setInterval(readIfDue, PAUSE_MS);
