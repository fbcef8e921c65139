// The console starts here: it follows the board, and has each part of the page draw its share.
import "./affiliations.js";
import { showAlarm, visitNewest } from "./alarm.js";
import { showAlerts, visitAlert } from "./alerts.js";
import { showAreas } from "./areas.js";
import { board, follow } from "./board.js";
import { byId, setText } from "./dom.js";
import { showGroups } from "./groups.js";
import { refreshHistory } from "./history.js";
import { showBackground, showPins } from "./map.js";
import { onSeen, refusalKey, showRefusals, unseenRefusals, visitRefusal } from "./refusals.js";
import { causeOf } from "./server.js";
import { showSite } from "./site.js";
import { steadily } from "./steady.js";
import { selectTab } from "./tabs.js";
import "./users.js";

/** @import { Pin } from "./map.js" */

function showMap() {
  /** @type {Pin[]} */
  const pins = [];
  for (const alert of board.alerts) {
    const { id, user, position, acknowledged, ad_hoc } = alert;
    if (position) pins.push({ key: id, user, label: ad_hoc?.operator, position, kind: acknowledged ? "acknowledged" : "new", visit: () => visitAlert(alert) });
  }
  const withoutPosition = board.alerts.filter(({ position, ad_hoc }) => !position && !ad_hoc?.areas.length).length;
  for (const refusal of unseenRefusals().reverse()) {
    const { user, position, verified } = refusal;
    // A stranger's position must not pull the map away from our own people.
    if (position && verified) pins.unshift({ key: refusalKey(refusal), user, position, kind: "refused", visit: () => visitRefusal(refusal) });
  }
  if (board.session) showBackground(board.session);
  showPins(pins, withoutPosition);
  showAreas();
}

function draw() {
  steadily(() => {
    showAlarm();
    showAlerts();
    showRefusals();
    showGroups();
    if (board.site) showSite(board.site);
  });
  if (!board.loss) refreshHistory();
  try {
    showMap();
  } catch (error) {
    // The alerts must go on, whatever a URL for tiles does to Leaflet.
    setText(byId("map-note"), `The map has failed: ${causeOf(error)}`);
  }
}

addEventListener("keydown", (event) => {
  if (!event.altKey || event.ctrlKey || event.metaKey || !["KeyN", "KeyU"].includes(event.code)) return;
  event.preventDefault();
  if (event.code === "KeyN") return visitNewest();
  selectTab(byId("users-tab"));
  byId("users-text").focus();
});

// On a narrow screen the header stays over the page, and must not cover what has the focus.
new ResizeObserver(([{ contentRect }]) => {
  document.documentElement.style.scrollPaddingTop = `${contentRect.height + 8}px`;
}).observe(/** @type {Element} */ (document.querySelector("header")));

// Chromium does not freeze a background tab that holds a lock. There are locks only on HTTPS and on loopback.
navigator.locks?.request("mcx-console", { mode: "shared" }, () => new Promise(() => {}));

onSeen(draw);
showAlarm();
follow(draw);
