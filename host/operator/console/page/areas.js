// The site's areas and the alerts' ranges on the map, and the operator's alert for one of them or for a spot.
import { raise } from "./actions.js";
import { board, mayAct } from "./board.js";
import { byId, inputById, make, notify, setText, withAttributes } from "./dom.js";
import { map, onRest } from "./map.js";
import { causeOf, get } from "./server.js";
import { coordinates } from "./text.js";

/** @import { Area, Position } from "./server.js" */

const QUIET = { color: "#7a8494", weight: 1.5, dashArray: "5 4", fillOpacity: 0.05, interactive: false };
const ALERTED = { color: "#e0231a", weight: 2, dashArray: "", fillOpacity: 0.12, interactive: false };
const CHOSEN = { color: "#f2b200", weight: 3, dashArray: "", fillOpacity: 0.2, interactive: false };
/** More circles than this hide the map. The most urgent alerts get them. */
const RANGES = 20;

const form = /** @type {HTMLFormElement} */ (byId("raise-form"));
const choice = /** @type {HTMLSelectElement} */ (byId("raise-area"));
const service = /** @type {HTMLSelectElement} */ (byId("raise-service"));
/** @type {Area[]} */
let areas = [];
/** Of the site whose areas those are. @type {?number} */
let generation = null;
/** What the layers show, so that they are drawn again only when that changes. */
let drawn = "";
const layers = L.layerGroup().addTo(map);

/** The same place, on the copy of the world that is in view. @param {number} longitude */
const shiftOf = (longitude) => 360 * Math.round((map.getCenter().lng - longitude) / 360);

/** @param {Position} centre @param {number} radius @param {L.PathOptions} style */
const circle = ({ latitude, longitude }, radius, style) => L.circle([latitude, longitude + shiftOf(longitude)], { ...style, radius });

/** @param {Area} area @param {L.PathOptions} style */
function shapes({ geometry, properties }, style) {
  /** Where the first polygon is drawn. The others go beside it, since the date line cuts an area in two. @type {number | undefined} */
  let first;
  return geometry.geometries.map((part) => {
    if (part.type === "Point") return circle({ longitude: part.coordinates[0], latitude: part.coordinates[1] }, properties.radius ?? 0, style);
    const longitudes = part.coordinates[0].map(([longitude]) => longitude);
    const middle = (longitudes.reduce((a, b) => Math.min(a, b)) + longitudes.reduce((a, b) => Math.max(a, b))) / 2;
    first ??= middle + shiftOf(middle);
    const shift = 360 * Math.round((first - middle) / 360);
    return L.polygon(part.coordinates.map((ring) => ring.map(([longitude, latitude]) => L.latLng(latitude, longitude + shift))), style);
  });
}

/** @returns {?Position} */
function spot() {
  const numbers = inputById("raise-position").value.split(",").map((text) => (text.trim() ? Number(text) : NaN));
  const [latitude, longitude] = numbers;
  return numbers.length === 2 && Math.abs(latitude) <= 90 && Math.abs(longitude) <= 180 ? { latitude, longitude } : null;
}

function draw() {
  const alerted = new Set(board.alerts.flatMap(({ ad_hoc }) => ad_hoc?.areas ?? []));
  const ranges = board.alerts.flatMap(({ position, radius }) => (position && radius ? [{ position, radius }] : [])).slice(0, RANGES);
  const [chosen, centre, radius] = form.hidden ? [] : [choice.value, choice.value ? null : spot(), inputById("raise-radius").valueAsNumber];
  const picture = JSON.stringify([generation, areas.length, [...alerted], ranges, chosen, centre, radius, Math.round(map.getCenter().lng / 30)]);
  if (picture === drawn) return;
  drawn = picture;
  layers.clearLayers();
  const all = [
    ...areas.flatMap((area) => shapes(area, area.properties.name === chosen ? CHOSEN : alerted.has(area.properties.name) ? ALERTED : QUIET)),
    ...ranges.map((range) => circle(range.position, range.radius, ALERTED)),
    ...(centre && radius && radius > 0 ? [circle(centre, radius, CHOSEN)] : []),
  ];
  for (const shape of all) shape.addTo(layers).bringToBack();
}

/** @param {Area[]} some */
function bringIntoView(some) {
  if (some.length === 0) return;
  const group = L.featureGroup(some.flatMap((area) => shapes(area, { stroke: false, fill: false })));
  // A circle knows its bounds only on a map.
  const bounds = group.addTo(map).getBounds();
  group.remove();
  map.fitBounds(bounds, { padding: [24, 24], animate: false });
}

/** @param {number} wanted */
async function load(wanted) {
  generation = wanted;
  try {
    areas = (await get("v1/areas")).features;
  } catch (error) {
    generation = null;
    return setText(byId("raise-note"), `The areas cannot be read: ${causeOf(error)}`);
  }
  const before = choice.value;
  const options = areas.map(({ properties: { name } }) => withAttributes(make("option", name), { value: name }));
  choice.replaceChildren(choice.options[0], ...options);
  choice.value = areas.some(({ properties }) => properties.name === before) ? before : "";
  drawn = "";
  showForm();
}

function showForm() {
  for (const field of form.querySelectorAll(".for-spot")) /** @type {HTMLElement} */ (field).hidden = Boolean(choice.value);
  setText(byId("raise-note"), choice.value || spot() ? "" : "Click the map, or type a position.");
  draw();
}

/** @param {boolean} isOpen */
function setOpen(isOpen) {
  form.hidden = !isOpen;
  byId("raise-open").setAttribute("aria-expanded", String(isOpen));
  showForm();
}

export function showAreas() {
  const { site, loss } = board;
  byId("raise-open").hidden = !mayAct();
  if (!mayAct() && !form.hidden) setOpen(false);
  if (site && !loss && site.generation !== generation) load(site.generation);
  for (const option of service.options) option.hidden = option.disabled = Boolean(site && !site.services.includes(option.value));
  if (site && !site.services.includes(service.value)) service.value = site.services[0];
  draw();
}

/** Shows the areas of an alert that has no position. @param {string[]} names */
export function locateAreas(names) {
  bringIntoView(areas.filter(({ properties }) => names.includes(properties.name)));
  byId("map-section").scrollIntoView({ block: "nearest" });
}

byId("raise-open").addEventListener("click", () => {
  setOpen(Boolean(form.hidden));
  if (form.hidden) return;
  choice.focus();
  if (map.getZoom() <= 2) bringIntoView(areas);
});
form.addEventListener("input", showForm);
choice.addEventListener("change", () => bringIntoView(areas.filter(({ properties }) => properties.name === choice.value)));
map.on("click", ({ latlng }) => {
  if (form.hidden) return;
  const { lat, lng } = latlng.wrap();
  [choice.value, inputById("raise-position").value] = ["", coordinates({ latitude: lat, longitude: lng })];
  showForm();
});
onRest(draw);
form.addEventListener("submit", (event) => {
  event.preventDefault();
  const [name, position, radius] = [choice.value, spot(), inputById("raise-radius").valueAsNumber];
  const close = () => setOpen(false);
  if (name) raise(`in ${name}`, { service: service.value, criteria: `area:${name}` }, close);
  else if (position && radius > 0) raise(`within ${radius} m of ${coordinates(position)}`, { service: service.value, criteria: `near:${radius}`, position }, close);
  else notify("Choose an area, or give a position and a radius.");
});
