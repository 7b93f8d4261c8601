// Drives the playground in headless Chromium, by mouse and by keyboard.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import os from "node:os";
import path from "node:path";
import { after, before, test } from "node:test";
import { launchBrowser, launcher, root, settled, startPlayground } from "./support.js";

const scratch = fs.mkdtempSync(path.join(os.tmpdir(), "session-bank-play-"));
let browser, server, address;

before(async () => {
  browser = await launchBrowser();
  ({ server, address } = await startPlayground());
});

after(async () => {
  server?.kill();
  await browser?.close();
  fs.rmSync(scratch, { recursive: true });
});

/** Opens the page. The test fails if it raises an error or asks another server for anything. */
async function open(t, { url = address, width = 1366 } = {}) {
  const page = await browser.newPage({ viewport: { width, height: 768 } });
  const troubles = [];
  page.on("pageerror", (error) => troubles.push(error.message));
  page.on("console", (message) => message.type() === "error" && troubles.push(message.text()));
  page.on("request", (request) => request.url().includes(url) || troubles.push(request.url()));
  t.after(async () => {
    await page.close();
    assert.deepEqual(troubles, []);
  });
  await page.goto(url);
  await settled(page);
  return page;
}

async function read(page, selector) {
  await settled(page);
  return page.innerText(selector);
}

const control = (page, where) => page.locator(`[data-path="${where}"]`);
const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

async function clickArrow(page, kind) {
  await settled(page);
  const shaft = page.locator(`.arrow .shaft.${kind}`).first();
  await shaft.evaluate((element) => element.scrollIntoView({ block: "center" }));
  const { x, y, width, height } = await shaft.boundingBox();
  await page.mouse.click(x + width * 0.3, y + height * 0.3);
}

async function download(page, name) {
  const [file] = await Promise.all([page.waitForEvent("download"), press(page, name)]);
  await file.saveAs(path.join(scratch, file.suggestedFilename()));
  return fs.readFileSync(path.join(scratch, file.suggestedFilename()), "utf8");
}

test("each lesson shows what its advice promises, and undo takes it back", async (t) => {
  const page = await open(t);
  const lessons = [
    ["Read your writes", "read-your-writes", /read-your-writes: customer 1/],
    ["Monotonic reads", "monotonic-reads", /monotonic-reads: customer 2/],
    ["Monotonic writes", "monotonic-writes", /monotonic-writes: customer 1/],
    ["Writes follow reads", "writes-follow-reads", /writes-follow-reads: customer 2/],
    ["The double spend", "escrow", /overdraft.*-60/s],
  ];
  for (const [lesson, toggle, story] of lessons) {
    await page.selectOption("#lesson", lesson);
    await page.getByLabel(toggle, { exact: true }).uncheck();
    assert.match(await read(page, "#verdict"), story);
    assert.match(await read(page, "#setup .unsafe"), new RegExp(toggle));
    await press(page, "Undo");
    assert.match(await read(page, "#verdict"), /No violation/);
  }
  await page.selectOption("#lesson", "A partition");
  await page.getByLabel("until").fill("5s");
  await control(page, "1/guarantees/ryw").check();
  assert.match(await read(page, "#result"), /"id":1,"balance":150/);
  await page.selectOption("#lesson", "A lost disk");
  assert.match(await read(page, "#result"), /"balance":0/);
  await control(page, "0/copies").selectOption("2");
  assert.match(await read(page, "#result"), /"balance":400/);
});

test("a click loses a message or holds it up", async (t) => {
  const page = await open(t);
  await clickArrow(page, "propagation");
  await press(page, "Lose it");
  assert.match(await read(page, "#log"), /Send Branch\(2\) a propagation of 1 write, which is lost/);
  assert.equal(await page.locator(".arrow:has(.propagation) circle.lost").count(), 1);
  await press(page, "Undo");
  await clickArrow(page, "reply");
  await press(page, "Lose it");
  assert.match(await read(page, "#log"), /No answer from Branch\(1\).*repeat its outcome/s);
  await press(page, "Undo");
  await clickArrow(page, "request");
  await press(page, "Hold it up");
  assert.match(await read(page, "#log"), /501 ms\s+Branch\(1\): Execute/);
});

test("a click on a branch's line crashes it, wipes it or cuts it off at that moment", async (t) => {
  const page = await open(t);
  for (const [action, fault] of [["Crash it", "crash"], ["Wipe it", "wipe"], ["Cut it off", "partition"]]) {
    await settled(page);
    const line = await page.locator('[data-line="1"]').boundingBox();
    const pause = await page.locator(".pause").first().boundingBox();
    await page.mouse.click(line.x + 3, pause.y);
    await press(page, action);
    assert.match(await read(page, "#log"), new RegExp(`a ${fault} of branch 1.*, at 500ms until`));
    await page.keyboard.press("Control+z");
  }
});

test("the keyboard alone switches a guarantee, and strikes a message and a branch", async (t) => {
  const page = await open(t);
  async function tabTo(selector) {
    await settled(page);
    for (let presses = 0; !(await page.locator(`${selector}:focus`).count()); presses++) {
      assert.ok(presses < 80, `Tab does not reach ${selector}`);
      await page.keyboard.press("Tab");
    }
  }
  await tabTo('[data-key="ryw"]');
  await page.keyboard.press("Space");
  assert.match(await read(page, "#verdict"), /1 violation/);
  await tabTo("#diagram");
  await page.keyboard.press("ArrowRight");
  await tabTo(".arrow");
  await page.keyboard.press("Enter");
  await page.keyboard.press("Enter");
  assert.match(await read(page, "#log"), /loss 100% from the customers to branch 1/);
  await tabTo('[data-line="2"]');
  for (const key of ["Enter", "Tab", "Enter"]) await page.keyboard.press(key);
  assert.match(await read(page, "#log"), /a wipe of branch 2/);
});

test("a workload is built with controls, and its saved file gives the same pictures", async (t) => {
  const page = await open(t);
  const hostile = '</script><img src=x onerror=alert(1)>"\\ \u202e北京';
  await press(page, "Add a branch");
  await press(page, "Add a customer");
  const added = page.getByRole("group", { name: "Customer 2" });
  await added.getByLabel("operation").selectOption("set");
  await added.getByLabel("branch").selectOption("3");
  for (const key of ["account", "key", "value"]) await added.locator(`[data-key="${key}"]`).fill(hostile);
  await page.getByRole("button", { name: "Remove the event" }).nth(1).click();
  await control(page, "0/on-behind").selectOption("pull");
  await control(page, "0/delay").fill("250ms");
  await control(page, "seed").fill("7");
  assert.match(await read(page, "#log"), /Client\(2\) ---> Branch\(3\): intf\(set\).*<img src=x/);
  assert.doesNotMatch(await read(page, "#log"), /intf\(query\)/);
  assert.match(await read(page, "#setup"), /pull.*250ms.*seed 7/s);
  assert.equal(await page.locator("img").count(), 0);

  const [, ...args] = (await download(page, "Input file")).match(/launcher .*/)[0].split(" ");
  const run = spawnSync(launcher, [...args, "--diagram", "d.svg", "--report", "r.html"], { cwd: scratch });
  assert.equal(run.status, 0, `${run.stderr}`);
  assert.equal(await download(page, "Diagram"), fs.readFileSync(path.join(scratch, "d.svg"), "utf8"));
  assert.equal(await download(page, "Report"), fs.readFileSync(path.join(scratch, "r.html"), "utf8"));

  await press(page, "Remove customer 2");
  await press(page, "Remove branch 3");
  assert.doesNotMatch(await read(page, "#log"), /Client\(2\)|Branch\(3\)/);
});

test("bad input shows its cause beside the control, and loses no edits", async (t) => {
  const page = await open(t);
  const money = control(page, "1/events/0/money");
  await money.fill("-5");
  await control(page, "1/events/0/account").fill("rent");
  assert.match(await read(page, '[data-path="1/events/0"] + #trouble'), /-5/);
  assert.equal(await money.getAttribute("aria-invalid"), "true");
  await money.fill("5");
  assert.match(await read(page, "#log"), /money\(5\), account\(rent\)/);
  await press(page, "Remove branch 2");
  assert.match(await read(page, '[data-path="1/events/1"] + #trouble'), /to branch 2/);
});

test("asking for a break loads the shrunk case", async (t) => {
  const page = await open(t);
  await page.selectOption("#lesson", "The double spend");
  await page.getByLabel("escrow").uncheck();
  await press(page, "Find a break");
  await page.getByText(/breaks a promise. Shrunk from 4 events to 2/).waitFor();
  assert.match(await read(page, "#verdict"), /overdraft/);
  assert.equal(await page.locator("#editor .event").count(), 2);
});

test("a file is opened in the user's browser, and fits a phone", async (t) => {
  const [opener, opened] = ["opener", "opened"].map((name) => path.join(scratch, name));
  fs.writeFileSync(opener, `#!/bin/sh\nprintf %s "$1" > '${opened}'\n`, { mode: 0o755 });
  const own = await startPlayground([path.join(root, "input/accounts.json")], opener);
  t.after(() => own.server.kill());
  const page = await open(t, { url: own.address, width: 360 });
  assert.equal(await page.inputValue("#lesson"), "accounts.json");
  assert.match(await read(page, "#verdict"), /No violation/);
  assert.ok(await page.$eval("html", (html) => html.scrollWidth <= html.clientWidth));
  assert.equal(fs.readFileSync(opened, "utf8"), own.address);
});

test("the server answers only its own host and origin, and bounds a run", async () => {
  async function status(headers) {
    const [response] = await once(http.get(address, { headers }), "response");
    return response.resume().statusCode;
  }
  const { host, port } = new URL(address);
  assert.equal(await status({ origin: `http://${host}` }), 200);
  assert.equal(await status({ origin: "http://other.invalid" }), 403);
  assert.equal(await status({ host: `other.invalid:${port}` }), 403);

  async function cause(input) {
    const body = JSON.stringify({ want: "run", input, seed: "0", rights: false });
    return (await (await fetch(`${address}answer`, { method: "POST", body })).json()).trouble.cause;
  }
  assert.match(await cause(" ".repeat(1 << 20)), /too large/);
  const events = [1, 2].map((dest) => ({ interface: "deposit", money: 1, dest }));
  const endless = [
    { type: "settings", delay: "24h", retry: "1ms" },
    { id: 1, type: "customer", events },
    ...[1, 2].map((id) => ({ id, type: "branch", balance: 0 })),
  ];
  assert.match(await cause(JSON.stringify(endless)), /more than 10s/);
});
