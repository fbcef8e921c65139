// Alerts that the server refused. It keeps no acknowledgement for these, so each browser remembers which it has shown.
import { board } from "./board.js";
import { byId, make, rowButton, Rows, setText, withAttributes } from "./dom.js";
import { locate, positionLine } from "./map.js";
import { age, clock, identity, readable, serviceName } from "./text.js";

/** @import { Refusal } from "./server.js" */

const STORAGE_KEY = "mcx-seen-refusals";
/** More would push the standing alerts out of sight. */
const PROMINENT = 2;

/** @param {Refusal} refusal */
export const refusalKey = ({ service, user, known, verified }) => `${service} ${known} ${verified} ${user}`;

/** Another press of the button is news again. @param {Refusal} refusal */
export const occurrence = (refusal) => `${refusalKey(refusal)} ${refusal.time}`;

/** @returns {Set<string>} */
function recall() {
  try {
    return new Set(JSON.parse(localStorage.getItem(STORAGE_KEY) ?? "[]"));
  } catch {
    return new Set();
  }
}

let seen = recall();

/** Those that anyone may have sent come last. */
export const unseenRefusals = () =>
  board.refusals.filter((refusal) => !seen.has(occurrence(refusal))).sort((one, other) => Number(other.verified) - Number(one.verified));

/** @param {Refusal[]} refusals */
function markSeen(refusals) {
  seen = new Set([...board.refusals.map(occurrence).filter((it) => seen.has(it)), ...refusals.map(occurrence)]);
  try {
    localStorage.setItem(STORAGE_KEY, JSON.stringify([...seen]));
  } catch {
    // Where storage is forbidden, they come back after a reload.
  }
}

/** The number of a 3GPP warning goes last, where it is not read as a count of users. @param {Refusal} refusal */
function explanation({ cause, status }) {
  const [, warning, text] = cause.match(/^(\d{3}) (.*)/s) ?? [];
  return warning ? `${text} (${status}, warning\u00a0${warning})` : `${cause} (${status})`;
}

/** @param {Refusal} refusal @param {boolean} isUnseen */
function card(refusal, isUnseen) {
  const { user, known, verified, target, service, time, count } = refusal;
  const button = withAttributes(rowButton("button", "see", "Mark as seen", readable(user)), { "data-guarded": true });
  const row = make(
    verified ? "li.card.refusal" : "li.card.refusal.unverified",
    make("div.top", make("h3", identity(user)), make("span.badge", verified ? "Refused" : "Unverified"), age(time)),
    make("p.warning", explanation(refusal)),
    make("p", ...(target ? ["To ", identity(target)] : ["No target"]), make("span.quiet", ` · ${serviceName(service)} · ${clock(time)}${count > 1 ? ` · ${count}\u00a0times` : ""}`)),
    make("p.quiet", !known && (verified ? "This identity is bound to no user. Its registration may have lapsed." : "Anyone may have claimed this identity.")),
    make("div.foot", positionLine(refusal), isUnseen && button),
  );
  return withAttributes(row, { tabindex: "-1" });
}

const prominent = new Rows("refusals", refusalKey, (refusal) => card(refusal, true));
const all = new Rows("all-refusals", refusalKey, (refusal) => card(refusal, false));

export function showRefusals() {
  const unseen = unseenRefusals();
  prominent.show(unseen.slice(0, PROMINENT));
  all.show(board.refusals);
  if (unseen.length === 0 && byId("refused").contains(document.activeElement)) byId("alerts-title").focus({ preventScroll: true });
  byId("refused").hidden = unseen.length === 0;
  setText(byId("refusals-title"), `Refused: nobody was told${unseen.length > PROMINENT ? ` (${PROMINENT} of ${unseen.length})` : ""}`);
  setText(byId("refused-tab"), board.refusals.length > 0 ? `Refused (${board.refusals.length})` : "Refused");
}

/** @param {Refusal} refusal */
export function visitRefusal(refusal) {
  const isProminent = unseenRefusals().slice(0, PROMINENT).includes(refusal);
  if (!isProminent) byId("refused-tab").click();
  (isProminent ? prominent : all).visit(refusalKey(refusal));
}

/** @param {() => void} listener Called when the operator has marked some as seen, in this tab or another. */
export function onSeen(listener) {
  prominent.on("click", "see", (refusal) => {
    markSeen([refusal]);
    listener();
  });
  byId("see-all").addEventListener("click", () => {
    markSeen(board.refusals);
    listener();
  });
  addEventListener("storage", () => {
    seen = recall();
    listener();
  });
}

for (const rows of [prominent, all]) rows.on("click", "locate", locate);
