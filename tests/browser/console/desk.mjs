// What the console's scenarios share. Each is started by tests/sockets/console.rs, which plays the radios and the server's fate.
import assert from "node:assert/strict";
import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout as pause } from "node:timers/promises";
import { launch } from "../browser.mjs";

/** Only a failing test waits this long. */
const PATIENCE_MS = 45_000;

export const [address, otherPort] = process.argv.slice(2);
export const TOKENS = { actor: "the-token-of-maria", watcher: "the-token-of-walter", released: "open-sesame-at-once" };
const browser = await launch();
const errors = [];

/** Asks the Rust side to take its next step. */
export const cue = (step) => console.log(`cue: ${step}.`);

export async function until(what, condition) {
  for (const end = Date.now() + PATIENCE_MS; !(await condition()); await pause(20)) {
    assert.ok(Date.now() < end, `gave up waiting for ${what}`);
  }
}

/** Runs in the page, before its scripts. It taps what goes to the loudspeaker, and can stop the page's timers. */
function instrument() {
  const connect = AudioNode.prototype.connect;
  AudioNode.prototype.connect = function (destination) {
    if (destination instanceof AudioDestinationNode) {
      // Its window is longer than the rest in the alert's tone.
      window.tap ??= new AnalyserNode(this.context, { fftSize: 32768 });
      window.echo ??= new DelayNode(this.context, { delayTime: 0.5 });
      for (const [from, to] of [[this, window.tap], [this, window.echo], [window.echo, window.tap]]) connect.call(from, to);
    }
    return connect.call(this, destination);
  };
  for (const name of ["setTimeout", "setInterval", "requestAnimationFrame"]) {
    const schedule = window[name];
    const whenRunning = (task) => (...values) => (window.heldTasks ? window.heldTasks.push(() => task(...values)) : task(...values));
    window[name] = (task, ...rest) => schedule(whenRunning(task), ...rest);
  }
}

/** One operator's browser, with the console open. */
export async function openDesk(token, options = {}) {
  const context = await browser.newContext({ httpCredentials: { username: "any", password: token }, viewport: { width: 1280, height: 900 }, ...options });
  context.setDefaultTimeout(PATIENCE_MS);
  const page = await context.newPage();
  const requested = [];
  page.on("request", (request) => requested.push(request.url()));
  page.on("pageerror", (error) => errors.push(error));
  page.on("console", (message) => message.text().includes("Content Security Policy") && errors.push(message.text()));
  await page.addInitScript(instrument);
  // Chromium takes Playwright's first look at the page for a gesture, which must not come while the page still starts.
  await Promise.all([page.waitForRequest(/board\?after=/), page.goto(address)]);

  const isSounding = () =>
    page.evaluate(() => {
      const samples = new Float32Array(32768);
      window.tap?.getFloatTimeDomainData(samples);
      return samples.some((sample) => Math.abs(sample) > 0.1);
    });
  const desk = {
    page,
    requested,
    isSounding,
    sounds: () => until("the sound", isSounding),
    fallsSilent: () => until("silence", async () => !(await isSounding())),
    card: (user) => page.locator(`#alerts > li[data-user="sip:${user}@mc.example"]`),
    focused: () => page.evaluate(() => document.activeElement.ariaLabel ?? document.activeElement.dataset.user ?? document.activeElement.id),
    async shows(selector, ...texts) {
      for (const hasText of texts) await page.locator(selector, { hasText }).first().waitFor();
    },
    /** Clicks as a person does, once the button has come to rest. */
    async press(holder, name) {
      const button = holder.getByRole("button", { name }).and(page.locator(":not([data-settling])"));
      await button.evaluate((element) => element.addEventListener("click", () => (window.wasTaken = true), { once: true }));
      await page.evaluate(() => (window.wasTaken = false));
      await until(`a click on ${name}`, () => button.click().then(() => page.evaluate(() => window.wasTaken)));
    },
    /** A browser delays a background tab's timers and frames. This holds them altogether. */
    holdTimers: () => page.evaluate(() => void (window.heldTasks = [])),
    releaseTimers: () =>
      page.evaluate(() => {
        const tasks = window.heldTasks;
        window.heldTasks = null;
        tasks.forEach((task) => task());
      }),
  };
  await desk.shows("#link", "Live");
  return desk;
}

/** A server of another origin, on loopback. Returns the paths that it is asked for. */
export async function serveOtherOrigin(type, body) {
  const paths = [];
  const server = createServer((request, response) => {
    paths.push(request.url);
    response.writeHead(200, { "Content-Type": type }).end(body);
  });
  await once(server.listen(Number(otherPort), "127.0.0.1").unref(), "listening");
  return paths;
}

export async function finish() {
  await browser.close();
  assert.deepEqual(errors, []);
}
