// The groups that are in emergency or in imminent peril.
import { endEmergency } from "./actions.js";
import { board, mayAct } from "./board.js";
import { byId, make, rowButton, Rows, setText, withAttributes } from "./dom.js";
import { age, identity, readable, serviceName } from "./text.js";

/** @import { Group } from "./server.js" */

/** @param {Group} group */
function card({ group, service, emergency, user, since }) {
  const button = rowButton("button", "end", emergency ? "End emergency" : "End imminent peril", readable(group));
  return make(
    emergency ? "li.card.emergency" : "li.card.peril",
    make("div.top", make("h3", identity(group)), age(since)),
    make("p", make("strong", emergency ? "Emergency" : "Imminent peril"), ` in ${serviceName(service)}, set by `, identity(user)),
    mayAct() && make("div.buttons", withAttributes(button, { "data-guarded": true })),
  );
}

const rows = new Rows("groups", (/** @type {Group} */ { service, group }) => `${service} ${group}`, card);

export function showGroups() {
  rows.show(board.groups);
  setText(byId("groups-count"), board.heard ? String(board.groups.length) : "");
}

rows.on("click", "end", endEmergency);
