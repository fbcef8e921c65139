// For the benchmark: node watch.mjs URL TOKEN COUNT
// Opens COUNT consoles, and prints "ready" when all show the board. Each line of its input is a user's URI, and it prints
// "seen USER" when the first console has that user's alert on its page. It ends with its input.
import { createInterface } from "node:readline";
import { launch } from "./browser.mjs";

const [url, password, count] = process.argv.slice(2);
if (!(Number(count) >= 1)) throw new Error("usage: node watch.mjs URL TOKEN COUNT");
const browser = await launch();
const pages = [];
while (pages.length < Number(count)) {
  // Consoles in one context would share its six connections.
  const context = await browser.newContext({ httpCredentials: { username: "any", password }, viewport: { width: 1280, height: 800 } });
  const page = await context.newPage();
  page.setDefaultTimeout(120_000);
  await page.goto(url);
  await page.locator("#link", { hasText: "Live" }).waitFor();
  pages.push(page);
}
console.log("ready");

/** Runs in the page. The task after the next animation frame comes when that frame has been painted. */
const drawn = (user) =>
  new Promise((resolve) => {
    const list = document.getElementById("alerts");
    const check = () => {
      if (![...list.children].some((card) => card.dataset.user === user)) return;
      observer.disconnect();
      requestAnimationFrame(() => setTimeout(resolve));
    };
    const observer = new MutationObserver(check);
    observer.observe(list, { childList: true });
    check();
  });

let isClosing = false;
for await (const line of createInterface({ input: process.stdin })) {
  const user = line.trim();
  if (!user) continue;
  pages[0].evaluate(drawn, user).then(
    () => console.log(`seen ${user}`),
    (error) => {
      if (!isClosing) throw error;
    },
  );
}
// What is on the page already is still reported.
await pages[0].evaluate(() => new Promise((resolve) => requestAnimationFrame(() => setTimeout(resolve))));
isClosing = true;
await browser.close();
