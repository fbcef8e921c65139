// A page of another origin tries to act with the browser's remembered password.
import assert from "node:assert/strict";
import { address, finish, openDesk, otherPort, serveOtherOrigin, TOKENS } from "./desk.mjs";

await serveOtherOrigin("text/html", "<!doctype html><title>Another site</title><body>");
const { page, shows, card } = await openDesk(TOKENS.actor);
await card("alice").waitFor();
const readBoard = () => page.evaluate(() => fetch("v1/board").then((response) => response.json()));
const [{ user, target, service, raised }] = (await readBoard()).alerts;
const body = JSON.stringify({ user, group: target, service, raised, reason: "=" });

const other = await page.context().newPage();
for (const url of [`${address}v1/acknowledgements`, `${address}v1/cancellations`]) {
  await other.goto(`http://127.0.0.1:${otherPort}/`);
  const send = (options) => other.evaluate(([url, options]) => fetch(url, options).then(() => "sent", () => "stopped"), [url, { method: "POST", credentials: "include", body, ...options }]);
  assert.equal(await send({ headers: { "Content-Type": "application/json" } }), "stopped");
  await send({ mode: "no-cors" });

  // A plain-text form sends "name=value", which here is the same JSON.
  const answered = other.waitForResponse((response) => response.request().isNavigationRequest() && response.url() === url);
  await other.evaluate(([action, [name, value]]) => {
    const form = Object.assign(document.createElement("form"), { action, method: "post", enctype: "text/plain" });
    form.append(Object.assign(document.createElement("input"), { name, value }));
    document.body.appendChild(form).submit();
  }, [url, body.split("=")]);
  assert.equal((await answered).status(), 403);
  await other.waitForURL(url);
}

// The same body is taken from the console's own origin. Only that one acknowledgement is then in the history.
const status = await page.evaluate(
  (body) => fetch("v1/acknowledgements", { method: "POST", headers: { "Content-Type": "application/json" }, body }).then((response) => response.status),
  body.replace('"="', '"from the console"'),
);
assert.equal(status, 200);
await shows("#history > li", "from the console");
assert.deepEqual(await page.locator("#history strong").allTextContents(), ["Acknowledged", "Raised"]);
await finish();
