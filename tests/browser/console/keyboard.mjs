// By keyboard alone, on a phone's screen, while the board changes.
import assert from "node:assert/strict";
import { cue, finish, openDesk, TOKENS } from "./desk.mjs";

const { page, shows, card, focused } = await openDesk(TOKENS.actor, { viewport: { width: 340, height: 700 } });
const order = () => page.locator("#alerts h3 bdi").allTextContents();
const fitsThePhone = async () => assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "it scrolls sideways");
async function keys(...names) {
  for (const name of names) await page.keyboard.press(name);
}

await card("alice").waitFor();
await keys("Alt+n", "Tab", "Tab", "Tab", "Tab", "Enter", "Shift+Tab", "Shift+Tab", "Shift+Tab");
await shows("#alerts details[open]", "bob@mc.example: told");
assert.equal(await focused(), "Acknowledge: alice@mc.example");

// A click that lands just as another alert's button has come is not taken.
await page.evaluate(() => {
  const list = document.getElementById("alerts");
  const observer = new MutationObserver(() => {
    observer.disconnect();
    list.querySelector("[data-command=cancel]").dispatchEvent(new MouseEvent("click", { bubbles: true, detail: 1 }));
  });
  observer.observe(list, { childList: true });
  scrollTo(0, 0);
});
cue("raise bob's");
await shows("#notice", "The list moved as you clicked");
assert.equal(await page.getByRole("dialog").count(), 0);
assert.deepEqual([await order(), await focused()], [["bob", "alice"], "Acknowledge: alice@mc.example"]);
assert.equal(await card("alice").locator("details[open]").count(), 1);

// The focus goes with a card that sinks.
await keys("Alt+n", "Tab", "Enter");
await card("bob").getByText("Acknowledged by Maria").waitFor();
assert.deepEqual([await order(), await focused()], [["alice", "bob"], "Acknowledged: bob@mc.example"]);
await keys("Tab", "Enter", "Escape");
assert.equal(await focused(), "Cancel alert: bob@mc.example");

// The dialog keeps its alert and its text, and says why it failed.
await keys("Enter");
await page.keyboard.type("Half a sen");
cue("replace bob's with carol's");
await card("carol").waitFor();
await card("bob").waitFor({ state: "detached" });
await page.keyboard.type("tence");
assert.equal(await page.getByLabel("Reason").inputValue(), "Half a sentence");
await shows("#confirm-title", "bob@mc.example");
const [refusal] = await Promise.all([page.waitForResponse(/cancellations/), keys("Enter")]);
assert.equal(refusal.status(), 404);
await shows("#confirm-failure", `It failed: ${(await refusal.json()).error}`);
await fitsThePhone();
await keys("Escape");

await keys("Alt+n", "Tab", "Tab", "Enter", "Enter");
await card("carol").waitFor({ state: "detached" });
await page.locator("#alerts-title:focus").waitFor();
assert.deepEqual(await order(), ["alice"]);

await keys("Alt+u", "a", "l", "i", "Enter");
await shows("#users > li", "alice@mc.example");
await fitsThePhone();
await keys("Shift+Tab", "ArrowLeft", "ArrowLeft");
await shows("#history > li", /Cancelled.*carol/);
await fitsThePhone();
await finish();
