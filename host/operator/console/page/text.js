// How names, times and positions are written.
import { make, setText, withAttributes } from "./dom.js";

/** @import { Alert, Position } from "./server.js" */

/** Characters that are invisible, or that reorder the text around them. Some scripts need the two joiners. */
const MISLEADING = /(?![\u200c\u200d])[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/** An identity without "sip:" and with its escapes decoded, but for those that could disguise it. @param {string} uri */
export function readable(uri) {
  const decoded = uri.replace(/^sip:/, "").replace(/(%[0-9a-f]{2})+/gi, (escapes) => {
    try {
      return decodeURI(escapes);
    } catch {
      return escapes;
    }
  });
  return decoded.replace(MISLEADING, encodeURIComponent);
}

/** Whose alert it is, in words. @param {Alert} alert */
export const raiser = ({ user, ad_hoc }) => (ad_hoc?.operator ? `operator ${ad_hoc.operator}` : readable(user));

/** The part of an identity before its domain. @param {string} uri */
export const shortName = (uri) => readable(uri).split("@")[0];

/** An identity, with its domain in a quieter style. @param {string} uri */
export function identity(uri) {
  const name = shortName(uri);
  return withAttributes(make("span.identity", make("bdi", name), make("span.domain", readable(uri).slice(name.length))), { title: uri });
}

/** @param {string} service */
export const serviceName = (service) => ({ mcptt: "MCPTT", mcdata: "MCData", mcvideo: "MCVideo" })[service] ?? service;

/** @param {number} count @param {string} noun */
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/** @param {Position} position */
export const coordinates = ({ latitude, longitude }) => `${latitude.toFixed(5)}, ${longitude.toFixed(5)}`;

/** Ages are by the server's clock, since the browser's may be wrong. */
let serverLeadMs = 0;

/** @param {string} now */
export function setClock(now) {
  serverLeadMs = Date.parse(now) - Date.now();
}

const serverNow = () => Date.now() + serverLeadMs;
const TIME = new Intl.DateTimeFormat(undefined, { timeStyle: "medium", hourCycle: "h23" });
const DAY = new Intl.DateTimeFormat(undefined, { month: "short", day: "numeric" });

/** The local time, with its day unless that is today. @param {string} time */
export function clock(time) {
  const date = new Date(time);
  const isToday = date.toDateString() === new Date(serverNow()).toDateString();
  return isToday ? TIME.format(date) : `${DAY.format(date)} ${TIME.format(date)}`;
}

/** @param {string} since */
function ageText(since) {
  const seconds = Math.max(0, Math.floor((serverNow() - Date.parse(since)) / 1000));
  const minutes = Math.floor(seconds / 60);
  if (minutes >= 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return minutes > 0 ? `${minutes} min` : `${seconds} s`;
}

/** An age that keeps itself up to date. @param {string} since */
export const age = (since) => withAttributes(make("time.age", ageText(since)), { datetime: since });

setInterval(() => {
  for (const element of document.querySelectorAll("time.age")) setText(element, ageText(element.getAttribute("datetime") ?? ""));
}, 1000);
