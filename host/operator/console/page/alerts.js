// The cards of the standing alerts.
import { acknowledge, cancel } from "./actions.js";
import { locateAreas } from "./areas.js";
import { board, mayAct } from "./board.js";
import { byId, inputById, make, rowButton, Rows, setText, withAttributes } from "./dom.js";
import { locate, positionLine } from "./map.js";
import { causeOf, get } from "./server.js";
import { steadily } from "./steady.js";
import { age, clock, counted, identity, raiser, readable, serviceName } from "./text.js";

/** @import { Alert, Recipient } from "./server.js" */

const REFRESH_MS = 1000;
/** The lists of recipients that are open, by alert. @type {Map<string, {recipients?: Recipient[], failure?: string}>} */
const opened = new Map();
const filter = inputById("alerts-filter");
const rows = new Rows("alerts", (/** @type {Alert} */ alert) => alert.id, card);
let drawnForActing = false;

/** @param {Recipient} recipient */
function recipientLine({ user, address, told, waiting, attempts }) {
  const state = told ? "told" : `${waiting ?? "being sent"}${attempts > 0 ? `, ${counted(attempts, "attempt")}` : ""}`;
  return withAttributes(make("li", identity(user), `: ${state}`), { title: address ?? false });
}

/** @param {Alert} alert */
function deliveryLines({ id, delivery, ad_hoc }) {
  const { told, waiting, unheard } = delivery ?? { told: 0, waiting: 0, unheard: [] };
  const { recipients, failure } = opened.get(id) ?? {};
  const headline = () => {
    if (!delivery) return make("p.quiet", "Counting who has heard");
    if (waiting > 0) return make("p.warning", `Yet to hear: ${waiting} of ${told + waiting}`);
    return told > 0 ? make("p.good", `Told: ${told} of ${told}`) : make("p.warning", ad_hoc ? "Nobody matches just now" : "It has no recipient: nobody was told");
  };
  const everyone = make(
    "details",
    make("summary", "All recipients"),
    make("p.quiet", failure ? `They cannot be read: ${failure}` : !recipients && "Loading"),
    make("ul", ...(recipients ?? []).map(recipientLine)),
  );
  return make(
    "div.delivery",
    headline(),
    make("ul.unheard", ...unheard.map(recipientLine), waiting > unheard.length && make("li", `and ${waiting - unheard.length} more`)),
    withAttributes(everyone, { "data-command": "recipients" }),
  );
}

/** Acknowledge stays when it is spent, so that the focus can stay too. @param {Alert} alert */
function buttons(alert) {
  const { acknowledged } = alert;
  const first = acknowledged
    ? rowButton("button", "acknowledge", "Acknowledged", raiser(alert))
    : rowButton("button.primary", "acknowledge", "Acknowledge", raiser(alert));
  return make(
    "div.buttons",
    withAttributes(first, { "data-guarded": true, "aria-disabled": Boolean(acknowledged) }),
    withAttributes(rowButton("button", "cancel", "Cancel alert", raiser(alert)), { "data-guarded": true }),
  );
}

/** @param {Alert} alert */
function audience({ group, target, ad_hoc, radius }) {
  if (ad_hoc) return ["To whoever matches ", make("bdi", ad_hoc.criteria)];
  return [group ? "To group " : "To user ", identity(target), radius ? ` and whoever is within ${radius} m` : null];
}

/** An operator's alert for an area has no position. @param {Alert} alert */
const placeLine = (alert) =>
  !alert.position && alert.ad_hoc?.areas.length
    ? make("p.position", make("bdi", alert.ad_hoc.areas.join(", ")), rowButton("button.link", "locate-areas", "Show on map", raiser(alert)))
    : positionLine(alert);

/** Every card has the same parts in the same order, so that an update changes only their text. @param {Alert} alert */
function card(alert) {
  const { user, acknowledged, alias, organisation, ad_hoc } = alert;
  const acknowledgement = acknowledged && ["Acknowledged by ", make("bdi", acknowledged.by), ` at ${clock(acknowledged.time)}`];
  const row = make(
    acknowledged ? "li.card.acknowledged" : "li.card.new",
    make("div.top", make("h3", ad_hoc?.operator ? make("bdi", `Operator ${ad_hoc.operator}`) : identity(user)), make("span.badge", acknowledged ? "Standing" : "New"), age(alert.raised)),
    make("p.who", alias && identity(alias), alias && organisation && " · ", organisation && make("bdi", organisation)),
    make("p", ...audience(alert), make("span.quiet", ` · ${serviceName(alert.service)} · ${clock(alert.raised)}`)),
    make("p", ad_hoc?.reason && make("q", ad_hoc.reason)),
    make("div", mayAct() && buttons(alert)),
    make("p.good", ...(acknowledgement ?? []), acknowledged?.reason && `: ${acknowledged.reason}`),
    placeLine(alert),
    deliveryLines(alert),
  );
  return withAttributes(row, { tabindex: "-1", "data-user": user });
}

/** Keeps an open list of recipients up to date. It asks again only when the alert has changed. @param {string} id */
async function followRecipients(id) {
  /** @type {{recipients?: Recipient[], failure?: string}} */
  const list = {};
  opened.set(id, list);
  for (let read; opened.get(id) === list; await new Promise((resolve) => setTimeout(resolve, REFRESH_MS))) {
    const alert = board.alerts.find((it) => it.id === id);
    if (!alert) return void opened.delete(id);
    if (alert === read) continue;
    try {
      /** @type {Recipient[]} */
      const recipients = await get("v1/recipients", { service: alert.service, target: alert.target, user: alert.user });
      list.recipients = recipients.sort((one, other) => Number(one.told) - Number(other.told));
      [list.failure, read] = [undefined, alert];
    } catch (error) {
      list.failure = causeOf(error);
    }
    steadily(() => rows.redraw(id));
  }
}

export function showAlerts() {
  const wanted = filter.value.trim().toLowerCase();
  /** @param {Alert} alert */
  const matches = ({ user, target, alias, organisation, ad_hoc }) =>
    [user, target, alias, organisation, ad_hoc?.criteria, ad_hoc?.operator].some((text) => text && readable(text).toLowerCase().includes(wanted));
  // A filter that was forgotten must never hide a new alert.
  const shown = wanted ? board.alerts.filter((alert) => !alert.acknowledged || matches(alert)) : board.alerts;
  if (drawnForActing !== mayAct()) rows.redrawAll();
  drawnForActing = mayAct();
  rows.show(shown);
  const hidden = board.alerts.length - shown.length;
  const emptiness = board.loss ? "The alerts are not known." : "No alert stands.";
  setText(byId("alerts-count"), board.heard ? String(board.alerts.length) : "");
  setText(byId("alerts-note"), hidden > 0 ? `The filter hides ${counted(hidden, "acknowledged alert")}.` : shown.length > 0 ? "" : emptiness);
}

/** @param {Alert} alert */
export function visitAlert(alert) {
  if (alert.acknowledged) filter.value = "";
  showAlerts();
  rows.visit(alert.id);
}

filter.addEventListener("input", showAlerts);
rows.on("click", "acknowledge", acknowledge);
rows.on("click", "cancel", cancel);
rows.on("click", "locate", locate);
rows.on("click", "locate-areas", ({ ad_hoc }) => locateAreas(ad_hoc?.areas ?? []));
rows.on("toggle", "recipients", ({ id }, details) => (details.hasAttribute("open") ? followRecipients(id) : opened.delete(id)));
