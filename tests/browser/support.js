// Starts Chromium and the playground. LAUNCHER names the built launcher.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import path from "node:path";
import readline from "node:readline";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";

export const root = fileURLToPath(new URL("../..", import.meta.url));
export const launcher = process.env.LAUNCHER ?? path.join(root, "target/debug/launcher");

export function launchBrowser() {
  const folders = process.env.PATH.split(path.delimiter);
  const onPath = folders.map((folder) => path.join(folder, "chromium")).find(fs.existsSync);
  const executablePath = process.env.CHROMIUM ?? onPath;
  assert.ok(executablePath, "chromium is not on PATH: install it, or set CHROMIUM");
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

/** Runs `launcher play`, and gives its process and the address that it prints. */
export async function startPlayground(args = [], browser = "true") {
  const options = { env: { ...process.env, BROWSER: browser }, stdio: ["ignore", "pipe", "inherit"] };
  const server = spawn(launcher, ["play", ...args], options);
  const [line] = await once(readline.createInterface(server.stdout), "line");
  return { server, address: line.match(/http:\S+/)[0] };
}

/** Waits until the playground shows the answer to its last edit. */
export const settled = (page) => page.waitForSelector('#run[aria-busy="false"]', { state: "attached" });
