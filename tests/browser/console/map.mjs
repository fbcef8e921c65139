// The map without tiles. Alice is on the equator just west of the date line; Bob is 0.02° east of her, and Ivan 0.01° north.
import assert from "node:assert/strict";
import { address, cue, finish, openDesk, TOKENS, until } from "./desk.mjs";

const { page, shows, card, focused, requested } = await openDesk(TOKENS.actor, { reducedMotion: "reduce" });
const label = (name) => page.locator(".leaflet-tooltip", { hasText: name });
/** A label is centred over its pin. */
async function place(name) {
  const { x, y, width, height } = await label(name).boundingBox();
  return { x: x + width / 2, y: y + height };
}
const isNear = (value, wanted) => assert.ok(Math.abs(value / wanted - 1) < 0.03, `${value} is not ${wanted}`);

await shows("#map-note", "1 alert without a position", "No tiles are set");
await shows("#alerts > li", /dave@mc.example.*No position was given/, "иван@mc.example");
await page.keyboard.press("a");
await page.locator("#sound-blocked").waitFor({ state: "hidden" });
await page.evaluate(() => new Promise((resolve) => requestAnimationFrame(() => requestAnimationFrame(resolve))));

const [alice, bob, ivan] = [await place("alice"), await place("bob"), await place("иван")];
isNear((bob.x - alice.x) / (alice.y - ivan.y), 2);
const scale = page.locator(".leaflet-control-scale-line").first();
const [length, unit] = (await scale.textContent()).split(" ");
const metresPerPixel = (length * { m: 1, km: 1000 }[unit]) / (await scale.boundingBox()).width;
isNear((bob.x - alice.x) * metresPerPixel, 2224);

await page.mouse.click(bob.x, bob.y + 16);
assert.equal(await focused(), "sip:bob@mc.example");

// Once the operator has moved the map, a new alert far away leaves it where it is.
await page.mouse.move(alice.x + 40, alice.y - 40);
await page.mouse.down();
await page.mouse.move(alice.x + 70, alice.y - 40, { steps: 3 });
await page.mouse.up();
await until("the map to move", async () => (await place("alice")).x > alice.x + 10);
const moved = await place("alice");
cue("raise one far away");
await card("carol").waitFor();
assert.deepEqual([await place("alice"), await label("carol").count()], [moved, 0]);
await page.getByRole("button", { name: "Follow all alerts", pressed: false }).click();
await label("carol").waitFor();
await card("alice").getByRole("button", { name: "Show on map" }).click();
await label("carol").waitFor({ state: "detached" });

assert.match(await page.evaluate(() => fetch("leaflet.js").then((response) => response.text())), /Redistribution and use in source and binary forms/);
assert.deepEqual(requested.filter((url) => !url.startsWith(address)), []);
await finish();
