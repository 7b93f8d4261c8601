// Holds the static playground in FOLDER against the launcher, byte for byte.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { after, before, test } from "node:test";
import zlib from "node:zlib";
import { folder, launchBrowser, launcher, serveFolder, settled, startPlayground } from "./support.js";

const scratch = fs.mkdtempSync(path.join(os.tmpdir(), "session-bank-wasm-"));
let browser, page, hosts;

before(async () => {
  browser = await launchBrowser();
  hosts = await Promise.all([serveFolder(), startPlayground()]);
  page = await browser.newPage();
  await page.goto(hosts[0].address);
  await settled(page);
});

after(async () => {
  hosts?.forEach(({ stop }) => stop());
  await browser?.close();
  fs.rmSync(scratch, { recursive: true });
});

const ask = (question) => page.evaluate(async (it) => (await import(new URL("play/engine.js", location.href))).answer(it), question);
const askLauncher = async (question) => (await fetch(`${hosts[1].address}answer`, { method: "POST", body: JSON.stringify(question) })).json();
const lessons = async () => (await ask({ want: "starts" })).starts.map(({ file }) => file);
const set = ([settings, ...entries], more) => JSON.stringify([{ ...settings, ...more }, ...entries]);

/** Returns the report, which holds the result, the verdict, the diagram and the log. */
async function assertSamePictures(input) {
  fs.writeFileSync(path.join(scratch, "playground.json"), input);
  const flags = ["--simulate", "--check", "--quiet", "--report", "report", "--diagram", "diagram"];
  assert.notEqual(spawnSync(launcher, ["playground.json", ...flags], { cwd: scratch }).status, 2, input);
  for (const want of ["report", "diagram"]) {
    assert.ok((await ask({ want, input, rights: false })).text === fs.readFileSync(path.join(scratch, want), "utf8"), `the ${want} of ${input}`);
  }
  return fs.readFileSync(path.join(scratch, "report"), "utf8");
}

test("the folder is small", () => {
  const files = fs.readdirSync(folder, { recursive: true }).map((name) => path.join(folder, name));
  const packed = files.filter((file) => fs.statSync(file).isFile()).map((file) => zlib.gzipSync(fs.readFileSync(file)).length);
  assert.ok(packed.reduce((sum, size) => sum + size) < 1_500_000, `${packed}`);
});

test("each lesson gives the launcher's bytes, with and without the safeguards", async () => {
  assert.deepEqual(await ask({ want: "starts" }), await askLauncher({ want: "starts" }));
  for (const file of await lessons()) {
    for (const more of [{}, { guarantees: "none", withdrawals: "local" }, { copies: 2 }]) await assertSamePictures(set(file, more));
  }
});

test("three hundred seeds give the launcher's bytes", async () => {
  const chance = { loss: 0.3, duplication: 0.3, jitter: "200ms", until: "20s" };
  const faults = [{}, { from: "customers" }, { to: "customers" }].map((ends) => ({ type: "link", ...ends, ...chance }));
  const [files, logs] = [await lessons(), new Set()];
  for (let run = 0; run < 300; run++) {
    const seed = `${BigInt(run) << BigInt(run % 56)}`;
    const input = set([...files[run % files.length], ...faults], { seed, "tiny-tables": run % 3 === 0 });
    logs.add((await assertSamePictures(input)).split('id="log"')[1]);
  }
  assert.ok(logs.size > 290, `only ${logs.size} different runs`);
});

test("a search finds what the launcher's finds", async () => {
  let finds = 0;
  for (const file of await lessons()) {
    const question = { want: "break", input: set(file, { guarantees: "none", withdrawals: "local" }), first: 7 };
    const found = await ask(question);
    assert.deepEqual(found, await askLauncher(question));
    finds += Boolean(found.file);
  }
  assert.ok(finds >= 5, `${finds}`);
});
