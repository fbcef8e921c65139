// Markup in a name, an organisation, a reason and the tiles' attribution; and tiles from a server of the test's own.
import assert from "node:assert/strict";
import { address, finish, openDesk, otherPort, serveOtherOrigin, TOKENS } from "./desk.mjs";

const MARKUP = "<img src=x onerror=window.ran=1>";
const tiles = await serveOtherOrigin("image/svg+xml", '<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>');
const { page, shows, press, requested } = await openDesk(TOKENS.actor);
const staysText = async () => assert.deepEqual([await page.locator("img:not(.leaflet-tile), u").count(), await page.evaluate(() => window.ran)], [0, undefined]);

// The alert is at 45° north and 90° west.
await page.locator('.leaflet-tile-loaded[src$="/16/16384/23574.png"]').waitFor();
assert.ok(tiles.includes("/16/16384/23574.png"));
for (const selector of ["#attribution", "#alerts .who"]) await shows(selector, MARKUP);
for (const selector of ["#alerts h3", "#detail", ".leaflet-tooltip", "#history > li"]) await shows(selector, "<u>eve");
await page.keyboard.press("Alt+u");
await page.keyboard.type("eve\n");
await shows("#users > li", "<u>eve", MARKUP);
await press(page.locator("#alerts"), "Cancel alert");
await shows("#confirm-title", "<u>eve");
await staysText();

await page.keyboard.type(`${MARKUP}\n`);
await page.getByRole("tab", { name: "History" }).click();
await shows("#history q", MARKUP);
await staysText();
assert.deepEqual(requested.filter((url) => ![address, `http://127.0.0.1:${otherPort}/`, "data:"].some((start) => url.startsWith(start))), []);
await finish();
