// Looks up users. That is slow on a large site, so it happens only when the operator asks.
import { byId, inputById, make, Rows, setText } from "./dom.js";
import { causeOf, get } from "./server.js";
import { clock, counted, identity, readable, serviceName } from "./text.js";

/**
 * @typedef {{service: ?string, identity: string, kind: string, expires: ?string}} Binding
 * @typedef {{user: string, organisation: ?string, enabled: boolean, registered: boolean, bindings: Binding[], groups: string[],
 *   affiliations: {service: string, group: string}[], aliases: string[], alerts: {service: string, target: string, raised: string}[]}} User
 */

const LIMIT = 20;
let latestSearch = 0;

/** @param {Binding} binding */
function bindingText({ service, identity, kind, expires }) {
  const details = [kind, service && serviceName(service), expires && `until ${clock(expires)}`];
  return `${readable(identity)} (${details.filter(Boolean).join(", ")})`;
}

/** @param {User} user */
function card({ user, organisation, enabled, registered, bindings, groups, affiliations, aliases, alerts }) {
  /** @param {string} name @param {string[]} values @param {string} [otherwise] */
  const fact = (name, values, otherwise) => {
    const text = values.join(", ") || otherwise;
    return text ? [make("dt", name), make("dd", text)] : [];
  };
  const state = registered ? make("strong.good", "Registered") : make("strong.warning", "Not registered");
  return make(
    "li.card",
    make("div.top", make("h3", identity(user)), !enabled && make("strong.bad", "Disabled"), state),
    make(
      "dl",
      ...fact("Organisation", organisation ? [organisation] : []),
      ...fact("Reached at", bindings.map(bindingText), "no address"),
      ...fact("Member of", groups.map(readable), "no group"),
      ...fact("Affiliated to", affiliations.map(({ service, group }) => `${readable(group)} (${serviceName(service)})`), "no group"),
      ...fact("Aliases", aliases.map(readable)),
      ...fact("Alerts", alerts.map(({ service, target, raised }) => `to ${readable(target)} (${serviceName(service)}, ${clock(raised)})`)),
    ),
  );
}

const rows = new Rows("users", (/** @type {User} */ { user }) => user, card);

byId("users-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  const search = ++latestSearch;
  setText(byId("users-note"), "Looking");
  /** @type {User[]} */
  let users = [];
  let note;
  try {
    users = await get("v1/users", { text: inputById("users-text").value.trim(), limit: String(LIMIT) });
    note = users.length >= LIMIT ? `The first ${LIMIT} are shown. Type more of the name.` : `${counted(users.length, "user")} found.`;
  } catch (error) {
    note = `The search failed: ${causeOf(error)}`;
  }
  if (search !== latestSearch) return;
  rows.show(users);
  setText(byId("users-note"), note);
});
