// The page's copy of the server's board, kept up to date by a long poll.
import { causeOf, Failure, get } from "./server.js";
import { setClock } from "./text.js";

/** @import { Alert, Changes, Group, Refusal, Session, Site } from "./server.js" */

/** The server answers within two seconds even when nothing has changed, so this much silence means trouble. */
const SILENCE_MS = 8000;
/** The whole board may be large, and the link slow. */
const FIRST_ANSWER_MS = 20_000;
const RETRY_MS = 1000;

export const board = {
  /** @type {?Session} */
  session: null,
  /** Unacknowledged first, then newest first. An alert that has not changed stays the same object. @type {Alert[]} */
  alerts: [],
  /** @type {Group[]} */
  groups: [],
  /** @type {Refusal[]} */
  refusals: [],
  /** @type {?Site} */
  site: null,
  /** The server's time in its last answer. @type {?string} */
  heard: null,
  /** Why the copy is out of date, if it is. @type {?{status: number, cause: string}} */
  loss: null,
};

export const mayAct = () => board.session?.role === "act";

/** @param {Alert} one @param {Alert} other */
const byUrgency = (one, other) =>
  Number(Boolean(one.acknowledged)) - Number(Boolean(other.acknowledged)) || Date.parse(other.raised) - Date.parse(one.raised);

/** Returns whether anything has changed. @param {Changes} changes */
function apply({ now, complete, alerts, ended, groups, refusals, site }) {
  setClock(now);
  const touchesAlerts = complete || alerts.length + ended.length > 0;
  if (touchesAlerts) {
    const standing = new Map(complete ? [] : board.alerts.map((alert) => [alert.id, alert]));
    for (const id of ended) standing.delete(id);
    for (const alert of alerts) standing.set(alert.id, alert);
    board.alerts = [...standing.values()].sort(byUrgency);
  }
  board.groups = groups ?? board.groups;
  board.refusals = refusals ?? board.refusals;
  board.site = site ?? board.site;
  board.heard = now;
  board.loss = null;
  return touchesAlerts || Boolean(groups ?? refusals ?? site);
}

/**
 * Never returns. While all is well it sets no timer, since browsers delay those in a background tab.
 * @param {() => void} draw Called after each change.
 */
export async function follow(draw) {
  for (;;) {
    try {
      // After a loss, the server may be another process, and the operator may have another role.
      board.session = await get("v1/session", {}, SILENCE_MS);
      /** @type {Changes} */
      let changes = await get("v1/board", {}, FIRST_ANSWER_MS);
      for (;;) {
        if (apply(changes)) draw();
        changes = await get("v1/board", { after: changes.version }, SILENCE_MS);
      }
    } catch (error) {
      // A fault of the page's own must be as loud as a lost server.
      if (!(error instanceof Failure)) reportError(error);
      board.loss = { status: error instanceof Failure ? error.status : 0, cause: causeOf(error) };
    }
    await Promise.resolve().then(draw).catch(reportError);
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}
