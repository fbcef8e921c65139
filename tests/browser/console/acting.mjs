// An alert from its first sound to its cancellation, a group's emergency, and what watchers get.
import assert from "node:assert/strict";
import { cue, finish, openDesk, TOKENS, until } from "./desk.mjs";

const { page, shows, press, card, ...maria } = await openDesk(TOKENS.actor);
const dialog = page.getByRole("dialog");
await shows("#operator", "Maria");
await shows("#sound-blocked", "Sound is blocked");
await page.getByRole("button", { name: "Turn sound on" }).click();
await page.locator("#sound-blocked").waitFor({ state: "hidden" });
assert.deepEqual([await page.title(), await maria.isSounding()], ["No alert stands · mcx", false]);

await maria.holdTimers();
cue("raise");
await maria.sounds();
assert.equal(await page.title(), "⚠ 1 NEW ALERT · mcx");
await maria.releaseTimers();
const colours = new Set();
await until("the bar to flash", async () => colours.add(await page.locator("#bar").evaluate((bar) => getComputedStyle(bar).backgroundColor)).size > 1);
await shows("#alerts > li", "alice@mc.example", "45.00000, -90.00000", /New\d+ s/, "Yet to hear: 1 of 3", "dave@mc.example: failed with 480");
await shows("body > .announcer", "Emergency alert from alice@mc.example to fire@mc.example");
assert.ok(await page.locator("#silence").isHidden(), "who can acknowledge cannot silence");
await card("alice").getByText("All recipients").click();
await shows("#alerts details li", "bob@mc.example: told");

cue("start an emergency");
await shows("#groups > li", "Emergency in MCPTT, set by bob@mc.example");
for (const [token, name] of [[TOKENS.watcher, "Walter, watching only"], [TOKENS.released, "watching only"]]) {
  const watcher = await openDesk(token);
  await watcher.shows("#alerts > li", "alice@mc.example");
  await watcher.shows("#groups > li", "fire@mc.example");
  assert.equal(await watcher.page.locator("#operator").textContent(), name);
  assert.deepEqual(await watcher.page.locator("#alerts button, #groups button").allTextContents(), ["Show on map"]);
  if (token === TOKENS.released) {
    await watcher.page.keyboard.press("a");
    await watcher.sounds();
    await watcher.page.getByRole("button", { name: "Silence" }).click();
    await watcher.fallsSilent();
  }
  await watcher.page.close();
}

await maria.sounds();
await press(card("alice"), "Acknowledge:");
await shows("#alerts > li", "Acknowledged by Maria");
await maria.fallsSilent();
assert.equal(await page.title(), "1 alert standing · mcx");

await press(card("alice"), "Cancel alert");
await dialog.getByLabel("Reason").fill("Found safe");
await dialog.getByRole("button", { name: "Cancel the alert" }).click();
await shows("#alerts-note", "No alert stands");

await press(page.locator("#groups"), "End emergency");
await dialog.getByLabel("Reason").fill("Fire is out");
await dialog.getByRole("button", { name: "End the emergency" }).click();
await page.locator("#groups > li").waitFor({ state: "detached" });
await shows("#history > li", /Raised.*alice/, /Acknowledged.*alice.*by Maria/, /Cancelled.*alice.*by Maria: Found safe/, /Emergency ended.*fire.*by Maria: Fire is out/);
await finish();
