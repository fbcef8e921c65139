// Decides what is alarming, and says so in every way: the bar, the tab's title and icon, the sound and screen readers.
import { visitAlert } from "./alerts.js";
import { board, mayAct } from "./board.js";
import { announce, byId, setText } from "./dom.js";
import { occurrence, unseenRefusals, visitRefusal } from "./refusals.js";
import { isBlocked, onBlockedChange, play, playOnce } from "./sound.js";
import { steadily } from "./steady.js";
import { clock, counted, readable } from "./text.js";

const ICON_COLOURS = { alert: "#d11a12", fault: "#f2b200", calm: "#1d8a4a" };
const FLASH_MS = 800;

/** What the last drawing found alarming: the keys of alerts and refusals, and a fault's title. @type {Set<string>} */
let causes = new Set();
/** Those of them that make no more sound on this screen. @type {Set<string>} */
let silenced = new Set();

const newAlerts = () => board.alerts.filter((alert) => !alert.acknowledged);
/** Anyone can claim an identity, and must not be able to ring the control room by that. */
const alarmingRefusals = () => unseenRefusals().filter((refusal) => refusal.verified);

/** Why the page cannot be trusted to show a new alert. @returns {?{title: string, text: string}} */
function findFault() {
  const { loss, heard, site } = board;
  if (!loss) {
    const text = "The site takes no alert until one is started.";
    return site && Object.keys(site.nodes).length === 0 ? { title: "No node is running", text } : null;
  }
  const title = { 401: "Signed out", 503: "The server has lost its store" }[loss.status] ?? "Lost the server";
  const staleness = heard ? `What you see is from ${clock(heard)}, and new alerts will not appear.` : "No alert can be shown.";
  const next = loss.status === 401 ? "Reload the page to sign in." : "Trying again.";
  return { title, text: `${staleness} Cause: ${loss.cause}. ${next}` };
}

/** @param {keyof typeof ICON_COLOURS} level @param {string} title */
function showInTab(level, title) {
  const icon = `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 2 2"><circle cx="1" cy="1" r="1" fill="${ICON_COLOURS[level]}"/></svg>`;
  if (document.body.dataset.level !== level) byId("icon").setAttribute("href", `data:image/svg+xml,${encodeURIComponent(icon)}`);
  document.body.dataset.level = level;
  document.title = `${level === "calm" ? title : `⚠ ${title.toUpperCase()}`}${isBlocked() ? " · sound blocked" : ""} · mcx`;
}

function showSession() {
  const { session, loss, heard } = board;
  setText(byId("link"), loss ? "Offline" : heard ? "Live" : "");
  setText(byId("operator"), session ? [session.name, !mayAct() && "watching only"].filter(Boolean).join(", ") : "");
  document.body.classList.toggle("stale", Boolean(loss));
}

export function showAlarm() {
  const [alerts, refusals, fault] = [newAlerts(), alarmingRefusals(), findFault()];
  const [alertKeys, refusalKeys] = [alerts.map(({ id }) => id), refusals.map(occurrence)];
  const before = causes;
  causes = new Set([...alertKeys, ...refusalKeys, ...(fault ? [fault.title] : [])]);

  // Whoever can acknowledge stops an alert's sound in that way, and in no other.
  const maySilenceAlerts = !mayAct() || Boolean(board.loss);
  silenced = new Set([...silenced].filter((key) => causes.has(key) && (maySilenceAlerts || key === fault?.title)));
  const alertRings = [...alertKeys, ...refusalKeys].some((key) => !silenced.has(key));
  const faultRings = Boolean(fault && !silenced.has(fault.title));
  play(alertRings ? "alert" : faultRings ? "fault" : null);
  byId("silence").hidden = !(faultRings || (alertRings && maySilenceAlerts));

  const news = [alerts.length > 0 && counted(alerts.length, "new alert"), refusals.length > 0 && counted(refusals.length, "refused alert")];
  const urgent = news.filter(Boolean).join(", ");
  const standing = board.alerts.length > 0 ? `${counted(board.alerts.length, "alert")} standing` : "No alert stands";
  const headline = urgent || (board.loss ? "Out of date" : board.heard ? standing : "Connecting");
  const newest = alerts[0] ?? refusals[0];
  setText(byId("headline"), headline);
  setText(byId("detail"), newest ? `${readable(newest.user)}${newest.target ? ` to ${readable(newest.target)}` : ""}` : "");
  byId("show-newest").hidden = !newest;
  byId("fault").hidden = !fault;
  setText(byId("fault-title"), fault ? `${fault.title}.` : "");
  setText(byId("fault-text"), fault?.text ?? "");
  byId("sound-blocked").hidden = !isBlocked();
  showInTab(urgent ? "alert" : fault ? "fault" : "calm", [fault?.title, urgent].filter(Boolean).join(", ") || headline);
  showSession();

  const alert = alerts.find(({ id }) => !before.has(id));
  const refusal = refusals.find((it) => !before.has(occurrence(it)));
  const spoken = [
    fault && !before.has(fault.title) && `${fault.title}. ${fault.text}`,
    alert && `Emergency alert from ${readable(alert.user)} to ${readable(alert.target)}. ${counted(alerts.length, "alert")} to acknowledge.`,
    refusal && `An alert of ${readable(refusal.user)} was refused: ${refusal.cause}.`,
  ].filter(Boolean);
  if (spoken.length > 0) announce(spoken.join(" "));
}

export function visitNewest() {
  const [alert, refusal] = [newAlerts()[0], alarmingRefusals()[0]];
  if (alert) visitAlert(alert);
  else if (refusal) visitRefusal(refusal);
}

// A CSS animation would have the browser go over every card sixty times a second.
setInterval(() => document.body.dataset.level === "alert" && byId("bar").classList.toggle("dim"), FLASH_MS);
onBlockedChange(() => steadily(showAlarm));
byId("show-newest").addEventListener("click", visitNewest);
byId("test-sound").addEventListener("click", playOnce);
byId("silence").addEventListener("click", () => {
  silenced = new Set(causes);
  steadily(showAlarm);
});
