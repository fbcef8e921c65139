// A refused alert, and what the operator can then find out.
import assert from "node:assert/strict";
import { cue, finish, openDesk, TOKENS } from "./desk.mjs";

const { page, shows, press, requested, ...maria } = await openDesk(TOKENS.actor);
const tab = (name) => page.getByRole("tab", { name }).click();
await tab("History");

cue("refuse a stranger");
await shows("#refusals > li", /mallory@.*Unverified/);
assert.equal(await page.title(), "No alert stands · mcx");

cue("refuse a user");
await shows("#refusals > li:first-child", /erin@mc.example.*Refused/, "user is not affiliated to this group (403, warning 120)", "To fire@mc.example", "45.00000, -90.00000");
await shows(".leaflet-tooltip.refused", "erin");
await maria.sounds();
assert.equal(await page.title(), "⚠ 1 REFUSED ALERT · mcx");
await shows("#history > li", /Refused.*erin/);
await press(page.locator("#refusals"), "Mark as seen: erin");
await maria.fallsSilent();

await page.reload();
await shows("#refusals > li", "mallory");
assert.equal(await page.locator("#refusals > li").count(), 1);
await tab("Refused (2)");
await shows("#all-refusals > li", "erin@mc.example");
cue("refuse her again");
await shows("#refusals > li", /erin.*2\stimes/);
cue("refuse a lapsed registration");
await shows("#refusals > li:first-child", /lapsed@ims.*Refused/, "bound to no user");
assert.equal(await page.title(), "⚠ 2 REFUSED ALERTS · mcx");

assert.deepEqual(requested.filter((url) => /users\?|affiliations\.json/.test(url)), [], "slow questions wait for the operator");
await tab("Users");
for (const [name, ...facts] of [["erin", /Not registered/, "Member ofno group"], ["frank", /Registered/, "Member offire@mc.example", "Affiliated tofire@mc.example (MCPTT)"]]) {
  await page.getByLabel("Part of a user's name").fill(name);
  await page.getByRole("button", { name: "Look up" }).click();
  await shows("#users > li", `${name}@mc.example`, ...facts);
}
await tab("Affiliations");
await page.getByRole("button", { name: "Load" }).click();
await shows("#affiliations > li", "fire@mc.example, MCPTT: 1 user");
await page.getByLabel("Find a group").fill("no such group");
assert.equal(await page.locator("#affiliations > li").count(), 0);
await tab("Nodes (1)");
await shows("#nodes > li", /mcx \d+\.\d+\.\d+ \(\w{12}\) in \d+ worker/);
await finish();
