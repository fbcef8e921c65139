// The map. It follows the alerts until the operator moves it, and then stays where they put it.
import { byId, make, rowButton, setText } from "./dom.js";
import { gridLayer } from "./grid.js";
import { age, coordinates, counted, readable, shortName } from "./text.js";

/** @import { Position, Session } from "./server.js" */
/** @typedef {{key: string, user: string, label?: ?string, position: Position, kind: keyof typeof STYLES, visit: () => void}} Pin */

/** They differ in size and outline too, for those who cannot tell the colours apart. */
const STYLES = {
  new: { radius: 11, fillColor: "#e0231a", color: "#fff", weight: 3, fillOpacity: 1 },
  refused: { radius: 9, fillColor: "#f2b200", color: "#1a1400", weight: 3, fillOpacity: 1 },
  acknowledged: { radius: 7, fillColor: "#2f6fd0", color: "#fff", weight: 2, fillOpacity: 1 },
};
/** More labels than this hide the map. The most urgent pins in view get them. */
const LABELS = 20;
const STREET_ZOOM = 16;

/** @type {Map<string, {pin: Pin, marker: L.CircleMarker}>} */
let shown = new Map();
/** @type {?{url: ?string, layer: L.GridLayer}} */
let background = null;
let [isFollowing, isOwnMove, doTilesFail, unplaced] = [true, false, false, 0];
export const map = createMap();

function createMap() {
  const isAnimated = !matchMedia("(prefers-reduced-motion: reduce)").matches;
  const motion = { zoomAnimation: isAnimated, fadeAnimation: isAnimated, inertia: isAnimated };
  // Leaflet's own attribution would be read as markup.
  const created = L.map("map", { ...motion, preferCanvas: true, attributionControl: false, trackResize: false, maxZoom: 19 });
  created.setView([20, 0], 1);
  L.control.scale({ maxWidth: 140 }).addTo(created);
  created.on("movestart", () => isOwnMove || setFollowing(false)).on("moveend", arrange);
  new ResizeObserver(() => {
    ownMove(() => created.invalidateSize());
    fit();
  }).observe(byId("map"));
  byId("map-follow").addEventListener("click", () => {
    setFollowing(!isFollowing);
    fit();
  });
  return created;
}

/** @param {() => void} listener Called when the map has come to rest. */
export const onRest = (listener) => map.on("moveend", listener);

/** @param {boolean} follows */
function setFollowing(follows) {
  isFollowing = follows;
  byId("map-follow").setAttribute("aria-pressed", String(follows));
}

/** @param {() => void} move It must not be animated. */
function ownMove(move) {
  isOwnMove = true;
  move();
  isOwnMove = false;
}

/** The west and east ends of the narrowest span of these, which may cross the date line. @param {number[]} longitudes */
function narrowestSpan(longitudes) {
  const sorted = [...longitudes].sort((one, other) => one - other);
  const spans = sorted.map((west, index) => [west, index > 0 ? sorted[index - 1] + 360 : sorted[sorted.length - 1]]);
  return spans.reduce((best, span) => (span[1] - span[0] < best[1] - best[0] ? span : best));
}

function fit() {
  if (!isFollowing || shown.size === 0) return;
  const positions = [...shown.values()].map(({ pin }) => pin.position);
  const latitudes = positions.map(({ latitude }) => latitude);
  const [west, east] = narrowestSpan(positions.map(({ longitude }) => longitude));
  const bounds = L.latLngBounds([Math.min(...latitudes), west], [Math.max(...latitudes), east]);
  ownMove(() => map.fitBounds(bounds, { padding: [56, 44], maxZoom: STREET_ZOOM, animate: false }));
}

/** Puts each marker on the copy of the world that is in view, and labels the first few. */
function arrange() {
  const [centre, view] = [map.getCenter().lng, map.getBounds()];
  let labelled = 0;
  for (const { pin, marker } of shown.values()) {
    const { latitude, longitude } = pin.position;
    const place = L.latLng(latitude, longitude + 360 * Math.round((centre - longitude) / 360));
    if (!marker.getLatLng().equals(place)) marker.setLatLng(place);
    const hasLabel = view.contains(place) && labelled++ < LABELS;
    if (!hasLabel) marker.unbindTooltip();
    else if (!marker.getTooltip()) {
      // Leaflet would read a string as markup.
      marker.bindTooltip(make("bdi", pin.label ?? shortName(pin.user)), { permanent: true, direction: "top", offset: [0, -10], className: pin.kind, opacity: 1 });
    }
  }
}

function showNote() {
  const notes = [
    unplaced > 0 && `${counted(unplaced, "alert")} without a position.`,
    background && !background.url && "No tiles are set; positions are to scale.",
    doTilesFail && "Some tiles did not load; positions are still to scale.",
  ];
  setText(byId("map-note"), notes.filter(Boolean).join(" "));
}

/** @param {Session} session */
export function showBackground({ tiles, attribution }) {
  setText(byId("attribution"), (tiles && attribution) || "");
  if (background?.url === tiles) return;
  background?.layer.remove();
  background = { url: tiles, layer: tiles ? L.tileLayer(tiles, { maxZoom: 19 }) : gridLayer() };
  doTilesFail = false;
  background.layer.on({ loading: () => (doTilesFail = false), tileerror: () => (doTilesFail = true), load: showNote }).addTo(map);
}

/** @param {Pin[]} pins The most urgent first. @param {number} withoutPosition How many alerts have no pin. */
export function showPins(pins, withoutPosition) {
  const before = shown;
  shown = new Map();
  let hasChanged = false;
  // The last to be added is drawn on top.
  const entries = [...pins].reverse().map((pin) => {
    const old = before.get(pin.key);
    if (old?.pin.kind === pin.kind && coordinates(old.pin.position) === coordinates(pin.position)) {
      before.delete(pin.key);
      return { pin, marker: old.marker };
    }
    hasChanged = true;
    const marker = L.circleMarker([pin.position.latitude, pin.position.longitude], STYLES[pin.kind]).addTo(map);
    if (pin.kind === "acknowledged") marker.bringToBack();
    return { pin, marker: marker.on("click", () => shown.get(pin.key)?.pin.visit()) };
  });
  for (const entry of entries.reverse()) shown.set(entry.pin.key, entry);
  for (const { marker } of before.values()) marker.remove();
  if (hasChanged || before.size > 0) {
    fit();
    arrange();
  }
  unplaced = withoutPosition;
  showNote();
}

/** A card's line for its position, with the button for `locate`. @param {{user: string, position: ?Position, located?: ?string}} item */
export function positionLine({ user, position, located }) {
  if (!position) return make("p.position.quiet", "No position was given");
  const since = located && make("span.quiet", age(located), " ago");
  return make("p.position", make("span", coordinates(position), since && " · ", since), rowButton("button.link", "locate", "Show on map", readable(user)));
}

/** @param {{position: ?Position}} item */
export function locate({ position }) {
  if (!position) return;
  setFollowing(false);
  map.setView([position.latitude, position.longitude], Math.max(map.getZoom(), STREET_ZOOM), { animate: false });
  byId("map-section").scrollIntoView({ block: "nearest" });
}
