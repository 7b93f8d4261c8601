// Starts the browser and the playground. LAUNCHER names the built launcher, and FOLDER the static
// playground. With FIREFOX, that program is the browser, and not Chromium.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import path from "node:path";
import readline from "node:readline";
import { fileURLToPath } from "node:url";
import { chromium } from "playwright-core";
// A later one sends commands that Debian's Firefox does not know.
import esr from "playwright-esr";

export const root = fileURLToPath(new URL("../..", import.meta.url));
export const launcher = process.env.LAUNCHER ?? path.join(root, "target/debug/launcher");
export const folder = process.env.FOLDER;

export function launchBrowser() {
  if (process.env.FIREFOX) return esr._bidiFirefox.launch({ executablePath: process.env.FIREFOX });
  const folders = process.env.PATH.split(path.delimiter);
  const onPath = folders.map((place) => path.join(place, "chromium")).find(fs.existsSync);
  const executablePath = process.env.CHROMIUM ?? onPath;
  assert.ok(executablePath, "chromium is not on PATH: install it, or set CHROMIUM");
  return chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
}

/** Runs `launcher play`, and gives its process and the address that it prints. */
export async function startPlayground(args = [], browser = "true") {
  const options = { env: { ...process.env, BROWSER: browser }, stdio: ["ignore", "pipe", "inherit"] };
  const server = spawn(launcher, ["play", ...args], options);
  const [line] = await once(readline.createInterface(server.stdout), "line");
  return { stop: () => server.kill(), address: line.match(/http:\S+/)[0] };
}

/** Serves the static playground as a plain host would: under a sub-path, and knowing no WebAssembly. */
export async function serveFolder() {
  const types = { ".html": "text/html", ".css": "text/css", ".js": "text/javascript" };
  const server = http.createServer(({ url }, response) => {
    const file = path.join(folder, url.replace(/^\/course\/bank\/$/, "$&index.html").replace("/course/bank/", ""));
    if (!url.startsWith("/course/bank/") || !fs.existsSync(file)) return response.writeHead(404).end();
    response.writeHead(200, { "content-type": types[path.extname(file)] ?? "application/octet-stream" }).end(fs.readFileSync(file));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return { stop: () => server.close().closeAllConnections(), address: `http://127.0.0.1:${server.address().port}/course/bank/` };
}

/** The static playground if there is one, and else the launcher's. */
export const startEither = () => (folder ? serveFolder() : startPlayground());

/** Waits until the playground shows the answer to its last edit. */
export const settled = (page) => page.waitForSelector('#run[aria-busy="false"]', { state: "attached" });
