// The console's server runs, but nothing takes alerts.
import assert from "node:assert/strict";
import { cue, finish, openDesk, TOKENS } from "./desk.mjs";

const { page, shows, sounds } = await openDesk(TOKENS.released);
await page.getByRole("tab", { name: "Nodes (1)" }).click();
cue("kill the node");
await shows("#fault", "No node is running");
await sounds();
assert.equal(await page.title(), "⚠ NO NODE IS RUNNING · mcx");
cue("start it");
await page.locator("#fault").waitFor({ state: "hidden" });
await finish();
