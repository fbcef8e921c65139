// Who is affiliated to each group. Reading that is slow on a large site, so it happens only when the operator asks.
import { board } from "./board.js";
import { byId, inputById, make, Rows, setText } from "./dom.js";
import { causeOf, get } from "./server.js";
import { clock, counted, identity, readable, serviceName } from "./text.js";

/** @typedef {{service: string, group: string, count: number, users: string[]}} Affiliation */

const SHOWN_GROUPS = 50;
const note = byId("affiliations-note");
/** @type {?{groups: Affiliation[], time: string}} */
let loaded = null;
let isLoading = false;

/** @param {Affiliation} affiliation */
function line({ service, group, count, users }) {
  const names = users.map((user) => make("li", identity(user)));
  const rest = count > users.length && make("li", `and ${count - users.length} more`);
  return make("li", make("details", make("summary", identity(group), `, ${serviceName(service)}: ${counted(count, "user")}`), make("ul", ...names, rest)));
}

const rows = new Rows("affiliations", (/** @type {Affiliation} */ { service, group }) => `${service} ${group}`, line);

function show() {
  if (!loaded) return;
  const wanted = inputById("affiliations-filter").value.trim().toLowerCase();
  const found = loaded.groups.filter(({ group }) => readable(group).toLowerCase().includes(wanted));
  rows.show(found.slice(0, SHOWN_GROUPS));
  const limit = found.length > SHOWN_GROUPS ? ` The first ${SHOWN_GROUPS} are shown.` : "";
  setText(note, `${counted(found.length, "group")} with affiliated users at ${clock(loaded.time)}.${limit}`);
}

byId("affiliations-filter").addEventListener("input", show);
byId("affiliations-form").addEventListener("submit", async (event) => {
  event.preventDefault();
  if (isLoading) return;
  isLoading = true;
  setText(note, "Loading");
  try {
    loaded = { groups: await get("affiliations.json"), time: board.heard ?? new Date().toISOString() };
    show();
  } catch (error) {
    setText(note, `The affiliations cannot be read: ${causeOf(error)}`);
  }
  isLoading = false;
});
