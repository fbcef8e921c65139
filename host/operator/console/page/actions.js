// What an operator does to an alert or a group, with the dialog that confirms it.
import { announce, byId, inputById, notify, setText } from "./dom.js";
import { causeOf, Failure, post } from "./server.js";
import { clock, raiser, readable, serviceName } from "./text.js";

/** @import { Alert, Group } from "./server.js" */
/** @typedef {{title: string, text: string, verb: string, done: string, path: string, body: object, after?: () => void, isSent?: boolean}} Question */

const dialog = /** @type {HTMLDialogElement} */ (byId("confirm"));
/** What the dialog asks. It is fixed when the dialog opens, whatever the board does afterwards. @type {?Question} */
let asked = null;

/** The time keeps an action from reaching a later alert of the same user. @param {Alert} alert */
const naming = ({ user, target, service, raised }) => ({ user, group: target, service, raised });

/** A request that got no answer may have been carried out. @param {unknown} error */
const outcome = (error) => (error instanceof Failure && error.status === 0 ? "was not confirmed" : "failed");

/** @param {Alert} alert */
export async function acknowledge(alert) {
  notify("");
  try {
    await post("v1/acknowledgements", naming(alert));
    announce(`You acknowledged the alert of ${readable(alert.user)}.`);
  } catch (error) {
    notify(`Acknowledging the alert of ${readable(alert.user)} ${outcome(error)}: ${causeOf(error)}`);
  }
}

/** @param {Alert} alert */
export const cancel = (alert) =>
  ask({
    title: `Cancel the alert of ${raiser(alert)}?`,
    text: `It was raised at ${clock(alert.raised)} to ${alert.ad_hoc?.criteria ?? readable(alert.target)} in ${serviceName(alert.service)}. Its sender and its recipients will be told that it is over.`,
    verb: "Cancel the alert",
    done: `You cancelled the alert of ${raiser(alert)}.`,
    path: "v1/cancellations",
    body: naming(alert),
  });

/** @param {string} where @param {{service: string, criteria: string, position?: object}} body @param {() => void} after */
export const raise = (where, body, after) =>
  ask({
    title: `Alert everyone ${where}?`,
    text: `Each ${serviceName(body.service)} device that is there, or comes there, shows an emergency alert with your reason, until it leaves or you cancel the alert.`,
    verb: "Raise the alert",
    done: `You raised an alert for everyone ${where}.`,
    path: "v1/ad-hoc-alerts",
    body,
    after,
  });

/** @param {Group} group */
export function endEmergency({ group, service, emergency }) {
  const state = emergency ? "emergency" : "imminent peril";
  ask({
    title: `End the ${state} of ${readable(group)}?`,
    text: `The group returns to its normal state in ${serviceName(service)}.`,
    verb: `End the ${state}`,
    done: `You ended the ${state} of ${readable(group)}.`,
    path: "v1/emergency-endings",
    body: { group, service },
  });
}

/** @param {Question} question */
function ask(question) {
  asked = question;
  notify("");
  setText(byId("confirm-title"), question.title);
  setText(byId("confirm-text"), question.text);
  setText(byId("confirm-do"), question.verb);
  setText(byId("confirm-failure"), "");
  byId("confirm-do").removeAttribute("aria-disabled");
  inputById("confirm-reason").value = "";
  dialog.showModal();
}

/** @param {Question} question */
async function carryOut(question) {
  const isStillAsked = () => dialog.open && asked === question;
  question.isSent = true;
  byId("confirm-do").setAttribute("aria-disabled", "true");
  setText(byId("confirm-failure"), "");
  try {
    await post(question.path, { ...question.body, reason: inputById("confirm-reason").value.trim() || undefined });
    if (isStillAsked()) dialog.close();
    question.after?.();
    announce(question.done);
  } catch (error) {
    const failure = `It ${outcome(error)}: ${causeOf(error)}`;
    if (!isStillAsked()) return notify(`${question.title} ${failure}`);
    setText(byId("confirm-failure"), failure);
    byId("confirm-do").removeAttribute("aria-disabled");
    question.isSent = false;
  }
}

byId("confirm-back").addEventListener("click", () => dialog.close());
byId("confirm-form").addEventListener("submit", (event) => {
  event.preventDefault();
  if (asked && !asked.isSent) carryOut(asked);
});
// A key that is held down would open the dialog and confirm it too.
dialog.addEventListener("keydown", (event) => event.key === "Enter" && event.repeat && event.preventDefault());
dialog.addEventListener("close", () => {
  // The button that opened the dialog may have gone with its row.
  const focused = document.activeElement;
  if (focused === document.body || dialog.contains(focused)) byId("alerts-title").focus({ preventScroll: true });
});
