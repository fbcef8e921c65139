// The status page. Whatever the server sends becomes text nodes, never markup.
"use strict";

/**
 * @typedef {{user: string, told: boolean, attempts: number, waiting: ?string}} Recipient
 * @typedef {{service: string, group: ?string, user: string, raised: string, organisation: ?string, alias: ?string,
 *   position: ?{latitude: number, longitude: number}, recipients: Recipient[]}} Alert
 * @typedef {{service: string, group: string, emergency: boolean, user: string, since: string}} Group
 * @typedef {{service: string, group: string, count: number, users: string[]}} Affiliation
 * @typedef {{name: string, version: string, sha256: string}} Component
 * @typedef {{kind: string, contact: string, workers: {pid: number, component: string}[]}} SiteNode
 * @typedef {{now: string, alerts: Alert[], groups: Group[], active: Component, previous: ?Component,
 *   nodes: Record<string, SiteNode>}} Status
 */

const SHOWN_GROUPS = 50;
/** @type {Affiliation[]} */
let affiliations = [];

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

/** @param {number} count @param {string} noun */
const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;

/**
 * @param {string} name A tag, and a class after a dot.
 * @param {(Node | string)[]} children
 */
function make(name, ...children) {
  const [tag, style] = name.split(".");
  const element = document.createElement(tag);
  element.className = style ?? "";
  element.append(...children);
  return element;
}

/**
 * Changes only what differs, so that focus, selection and open details outlive a refresh.
 * @param {Node} parent @param {Node[]} wanted
 */
function update(parent, wanted) {
  /** @param {Node} node */
  const kind = (node) => node.nodeName + (node instanceof HTMLElement ? `${node.className} ${node.dataset.key}` : "");
  wanted.forEach((node, index) => {
    const match = [...parent.childNodes].slice(index).find((old) => kind(old) === kind(node));
    while (match && parent.childNodes[index] !== match) parent.childNodes[index].remove();
    if (!match) parent.insertBefore(node, parent.childNodes[index] ?? null);
    else if (!(node instanceof Text)) update(match, [...node.childNodes]);
    else if (match.nodeValue !== node.data) match.nodeValue = node.data;
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild?.remove();
}

/** @param {string} key @param {(Node | string)[]} children */
function card(key, ...children) {
  const item = make("li", ...children);
  item.dataset.key = key;
  return item;
}

/** @param {string} title @param {string[]} lines */
const folded = (title, lines) => make("details", make("summary", title), make("ul", ...lines.map((line) => make("li", line))));

/** @param {string} since @param {string} now */
function age(since, now) {
  const seconds = Math.max(0, Math.floor((Date.parse(now) - Date.parse(since)) / 1000));
  const minutes = Math.floor(seconds / 60);
  if (minutes >= 60) return `${Math.floor(minutes / 60)} h ${minutes % 60} min`;
  return minutes > 0 ? `${minutes} min ${seconds % 60} s` : `${seconds} s`;
}

/** @param {Alert} alert @param {string} now */
function alertCard(alert, now) {
  const { position, recipients } = alert;
  const facts = [
    ["Group", alert.group ?? "none: it is aimed at one user"],
    ["Service", alert.service],
    ["Organisation", alert.organisation],
    ["Alias", alert.alias],
    ["Position", position ? `${position.latitude.toFixed(5)}, ${position.longitude.toFixed(5)}` : "not given"],
    ["Age", age(alert.raised, now)],
  ].flatMap(([name, value]) => (value ? [make("dt", name ?? ""), make("dd", value)] : []));
  const waiting = recipients.filter((recipient) => !recipient.told);
  const told = recipients.filter((recipient) => recipient.told).map((recipient) => recipient.user);
  const lines = waiting.map(({ user, waiting, attempts }) => `${user}: ${waiting}, after ${counted(attempts, "attempt")}`);
  return card(
    `${alert.service} ${alert.group} ${alert.user} ${alert.raised}`,
    make("h3", alert.user),
    make("dl", ...facts),
    make("div.alarm", ...(lines.length > 0 ? [`Yet to hear: ${lines.length} of ${recipients.length}`] : [])),
    make("div", ...lines.slice(0, 5).map((line) => make("p", line)), ...(lines.length > 5 ? [folded("The others", lines.slice(5))] : [])),
    folded(`Told: ${told.length} of ${recipients.length}`, told),
  );
}

/** @param {string} name @param {SiteNode} node @param {Status} status */
function nodeCard(name, node, { active, previous }) {
  const lines = [...new Set(node.workers.map((worker) => worker.component))].map((hash) => {
    const known = [active, previous].find((component) => component?.sha256 === hash);
    const workers = node.workers.filter((worker) => worker.component === hash).length;
    const lag = hash === active.sha256 ? "" : "; follows the swap before its next event";
    return make("p.quiet", `${known ? `${known.name} ${known.version}` : "component"} (${hash.slice(0, 12)}) in ${counted(workers, "worker")}${lag}`);
  });
  return card(name, make("p", `${node.kind} at ${node.contact}`), ...lines);
}

/** @param {Status} status */
function showStatus(status) {
  const summary = status.alerts.length > 0 ? `${counted(status.alerts.length, "alert")} standing` : "No alert stands";
  showSummary(summary, status.alerts.length > 0, false);
  const newestFirst = status.alerts.sort((one, other) => other.raised.localeCompare(one.raised));
  update(byId("alerts"), newestFirst.map((alert) => alertCard(alert, status.now)));
  update(byId("groups"), status.groups.map(({ service, group, emergency, user, since }) => {
    const state = `${emergency ? "Emergency" : "Imminent peril"} in ${service} for ${age(since, status.now)}, set by ${user}`;
    return card(`${service} ${group}`, make("h3", group), make("p", state));
  }));
  update(byId("nodes"), Object.entries(status.nodes).map(([name, node]) => nodeCard(name, node, status)));
}

/** @param {string} text @param {boolean} isAlarming @param {boolean} isStale */
function showSummary(text, isAlarming, isStale) {
  update(byId("summary"), [document.createTextNode(text)]);
  byId("summary").className = isAlarming ? "alarm" : "";
  document.body.className = isStale ? "stale" : "";
  document.title = `${text} · mcx`;
}

function showAffiliations() {
  const filter = /** @type {HTMLInputElement} */ (byId("filter")).value.toLowerCase();
  const found = affiliations.filter(({ group }) => group.toLowerCase().includes(filter));
  update(byId("affiliations"), found.slice(0, SHOWN_GROUPS).map(({ service, group, count, users }) => {
    const lines = count > users.length ? [...users, `and ${count - users.length} more`] : users;
    return card(`${service} ${group}`, folded(`${group}, ${service}: ${counted(count, "user")}`, lines));
  }));
  byId("more").textContent = found.length > SHOWN_GROUPS ? `The first ${SHOWN_GROUPS} of ${found.length} are shown.` : "";
}

/**
 * @template T
 * @param {string} name @param {number} pause @param {(value: T) => void} show
 */
async function follow(name, pause, show) {
  try {
    // A page that was opened with a password in its address may not fetch relative to that address.
    const response = await fetch(new URL(name, location.origin + location.pathname), { signal: AbortSignal.timeout(10000) });
    const value = await response.json();
    if (!response.ok) throw new Error(value.error);
    show(value);
  } catch (error) {
    showSummary(`Out of date: ${error instanceof Error ? error.message : error}`, true, true);
  }
  setTimeout(() => follow(name, pause, show), pause);
}

byId("filter").addEventListener("input", showAffiliations);
follow("status.json", 1000, showStatus);
follow("affiliations.json", 5000, (/** @type {Affiliation[]} */ groups) => {
  affiliations = groups;
  showAffiliations();
});
