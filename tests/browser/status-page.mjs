// Drives the status page in Chromium, for tests/sockets/http.rs. With MCX_SCREENSHOT it also saves a picture there.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const [address, token] = process.argv.slice(2);
const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
const browser = await chromium.launch({ executablePath });
const context = await browser.newContext({ httpCredentials: { username: "any", password: token }, viewport: { width: 900, height: 800 } });
const page = await context.newPage();
const [requested, errors] = [[], []];
page.on("request", (request) => requested.push(request.url()));
page.on("pageerror", (error) => errors.push(error));
page.on("console", (message) => message.type() === "error" && errors.push(message.text()));
const shows = (list, text) => page.locator(`#${list} > li`, { hasText: text }).first().waitFor();

await page.goto(address);
for (const text of ["sip:alice@mc.example", "45.00000, -90.00000", /Age\d+ s/, "sip:dave@mc.example: failed with 480", "Told: 2 of 3"]) {
  await shows("alerts", text);
}
await shows("groups", "Emergency in mcptt");
await shows("affiliations", "sip:fire@mc.example, mcptt: 4 users");
await shows("nodes", /mcx \d+\.\d+\.\d+/);
if (process.env.MCX_SCREENSHOT) await page.screenshot({ path: process.env.MCX_SCREENSHOT, fullPage: true });

// The keyboard opens a list, and a live update neither closes it nor moves the focus.
await page.keyboard.press("Tab");
await page.keyboard.press("Enter");
const told = page.locator("#alerts details[open]", { hasText: "sip:bob@mc.example" });
await told.waitFor();
console.log("raise another");
await shows("alerts", '<img src=x onerror="window.ran=1">');
assert.equal(await told.count(), 1);
assert.equal(await page.evaluate(() => document.activeElement.textContent), "Told: 2 of 3");
assert.deepEqual(await page.evaluate(() => [document.images.length, window.ran]), [0, undefined]);
await page.keyboard.press("Tab");
await page.keyboard.type("no such group");
assert.equal(await page.locator("#affiliations > li").count(), 0);

await page.setViewportSize({ width: 340, height: 700 });
assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= window.innerWidth), "it scrolls sideways on a phone");
assert.deepEqual([errors, requested.filter((url) => !url.startsWith(address))], [[], []]);

await context.setOffline(true);
await page.getByRole("status").getByText("Out of date").waitFor();
await browser.close();
