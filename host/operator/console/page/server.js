// Requests to the server, and the shapes of its answers.

/**
 * @typedef {{name: ?string, role: "watch" | "act", tiles: ?string, attribution: ?string}} Session
 * @typedef {{latitude: number, longitude: number}} Position
 * @typedef {{user: string, address: ?string, told: boolean, attempts: number, waiting: ?string}} Recipient
 * @typedef {{criteria: string, areas: string[], reason: ?string, operator: ?string}} AdHoc
 * @typedef {{type: "Point", coordinates: number[]} | {type: "Polygon", coordinates: number[][][]}} Geometry
 * @typedef {{properties: {name: string, radius: ?number}, geometry: {geometries: Geometry[]}}} Area
 * @typedef {{id: string, service: string, group: ?string, target: string, user: string, raised: string,
 *   organisation: ?string, alias: ?string, position: ?Position, located: ?string, radius: ?number, ad_hoc: ?AdHoc,
 *   acknowledged: ?{by: string, time: string, reason: ?string},
 *   delivery: ?{told: number, waiting: number, unheard: Recipient[]}}} Alert
 * @typedef {{service: string, group: string, emergency: boolean, imminent_peril: boolean, user: string, since: string}} Group
 * @typedef {{service: string, user: string, known: boolean, verified: boolean, target: ?string, status: number,
 *   cause: string, time: string, count: number, position: ?Position}} Refusal
 * @typedef {{name: string, version: string, sha256: string}} Component
 * @typedef {{kind: string, contact: string, workers: {pid: number, component: string}[]}} SiteNode
 * @typedef {{receiver: string, pending: number, failure: ?string}} Webhook
 * @typedef {{active: Component, previous: ?Component, nodes: Record<string, SiteNode>, webhooks: Webhook[],
 *   generation: number, services: string[]}} Site
 * @typedef {{version: string, now: string, complete: boolean, alerts: Alert[], ended: string[], groups?: Group[],
 *   refusals?: Refusal[], site?: Site}} Changes
 */

/** For actions, and for the questions that are slow on a large site. */
const PATIENCE_MS = 30_000;

/** A request that failed. The status is 0 if there was no answer. */
export class Failure extends Error {
  /** @param {number} status @param {string} cause */
  constructor(status, cause) {
    super(cause);
    this.status = status;
  }
}

/** @param {unknown} error */
export const causeOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {string} path @param {RequestInit} options @param {number} patience */
async function request(path, options, patience) {
  // A page that was opened with a password in its address may not fetch relative to that address.
  const url = new URL(path, location.origin + location.pathname);
  const signal = AbortSignal.timeout(patience);
  const silence = () => {
    throw new Failure(0, signal.aborted ? `no answer in ${patience / 1000} s` : "no connection");
  };
  const response = await fetch(url, { ...options, signal, cache: "no-store" }).catch(silence);
  const text = await response.text().catch(silence);
  let value;
  try {
    value = JSON.parse(text);
  } catch {
    throw new Failure(response.status, `an answer with status ${response.status} that is not from mcx`);
  }
  if (!response.ok) throw new Failure(response.status, value?.error ?? `status ${response.status}`);
  return value;
}

/** @param {string} path @param {Record<string, string>} query */
export function get(path, query = {}, patience = PATIENCE_MS) {
  const words = new URLSearchParams(query).toString();
  return request(words ? `${path}?${words}` : path, {}, patience);
}

/** @param {string} path @param {object} body */
export const post = (path, body) =>
  request(path, { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) }, PATIENCE_MS);
