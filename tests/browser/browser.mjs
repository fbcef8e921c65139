// Starts the system's Chromium, or the one that CHROMIUM names.
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

export function launch() {
  const executablePath = process.env.CHROMIUM ?? execFileSync("which", ["chromium"], { encoding: "utf8" }).trim();
  // As on a desk, sound needs a gesture.
  return chromium.launch({ executablePath, args: ["--autoplay-policy=document-user-activation-required"] });
}
