// The server is killed, and comes back with other alerts.
import assert from "node:assert/strict";
import { cue, finish, openDesk, TOKENS } from "./desk.mjs";

const { page, shows, press, card, ...maria } = await openDesk(TOKENS.actor);
await press(card("alice"), "Acknowledge:");
await shows("#alerts > li", "Acknowledged by Maria");
await maria.fallsSilent();

cue("kill the server");
await shows("#fault", /Lost the server. What you see is from \d\d.\d\d.\d\d/);
assert.equal(await page.title(), "⚠ LOST THE SERVER · mcx");
await maria.sounds();
await press(card("alice"), "Cancel alert");
await page.keyboard.press("Enter");
await shows("#confirm-failure", "It was not confirmed: no connection");
await page.keyboard.press("Escape");
await page.getByRole("button", { name: "Silence" }).click();
await shows("#fault", "Lost the server");

cue("bring it back");
await card("bob").waitFor();
await card("alice").waitFor({ state: "detached" });
await page.locator("#fault").waitFor({ state: "hidden" });
await shows("#link", "Live");
assert.equal(await page.title(), "⚠ 1 NEW ALERT · mcx");
await maria.sounds();
await finish();
