// Alice raises an ad hoc alert and moves. The operator alerts the area Yard, and then a spot on the map.
import assert from "node:assert/strict";
import { cue, finish, openDesk, TOKENS } from "./desk.mjs";

const { page, shows, press, card } = await openDesk(TOKENS.actor, { reducedMotion: "reduce" });
const dialog = page.getByRole("dialog");
await page.keyboard.press("a");
await shows("#alerts > li", /alice@mc.example.*To whoever matches near:500.*48\.0000\d, 11\.0000\d.*Nobody matches just now/);
cue("move her next to bob");
await shows("#alerts > li", /alice@mc.example.*48\.0071\d, 11\.0000\d.*Told: 1 of 1/);
await press(card("alice"), "Acknowledge");

await page.getByRole("button", { name: "Alert an area" }).click();
await page.getByRole("combobox", { name: "Area" }).selectOption("Yard");
await page.getByRole("button", { name: "Raise…" }).click();
await shows("dialog", "Alert everyone in Yard?");
await dialog.getByLabel("Reason").fill("<b>Evacuate</b>");
await press(dialog, "Raise the alert");
await shows("#alerts > li", /Operator Maria.*area:Yard.*<b>Evacuate<\/b>.*Told: 2 of 2/);
await shows("#history > li", /Raised.*area:Yard.*Maria/);

// Choosing the area has put its middle, which is the scene, in the middle of the map.
await page.getByRole("button", { name: "Alert an area" }).click();
await page.locator("#map").click();
assert.match(await page.getByLabel("Position", { exact: true }).inputValue(), /^(47\.999|48\.000)\d\d, (10\.999|11\.000)\d\d$/);
await page.getByLabel("Metres").fill("200");
await page.getByRole("button", { name: "Raise…" }).click();
await press(dialog, "Raise the alert");
await shows("#alerts > li", /Operator Maria.*near:200/);
if (process.env.MCX_SCREENSHOT) await page.screenshot({ path: process.env.MCX_SCREENSHOT });

await press(page.locator("#alerts > li", { hasText: "area:Yard" }), "Cancel alert");
await press(dialog, "Cancel the alert");
await page.locator("#alerts > li", { hasText: "area:Yard" }).waitFor({ state: "detached" });

const watcher = await openDesk(TOKENS.watcher);
await watcher.shows("#alerts > li", "near:200");
assert.equal(await watcher.page.getByRole("button", { name: "Alert an area" }).count(), 0);
await finish();
