// Drives the playground by mouse and by keyboard: the static one if FOLDER is set, or else the launcher's.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import fs from "node:fs";
import http from "node:http";
import net from "node:net";
import os from "node:os";
import path from "node:path";
import { pipeline } from "node:stream";
import { after, before, test } from "node:test";
import zlib from "node:zlib";
import { folder, launchBrowser, launcher, root, settled, startEither, startPlayground } from "./support.js";

const scratch = fs.mkdtempSync(path.join(os.tmpdir(), "session-bank-play-"));
const ofTheLauncher = { skip: Boolean(folder) };
let browser, stop, address;

before(async () => {
  browser = await launchBrowser();
  ({ stop, address } = await startEither());
});

after(async () => {
  stop?.();
  await browser?.close();
  fs.rmSync(scratch, { recursive: true });
});

/** Opens the page. The test fails if it raises an error or asks another server for anything. */
async function open(t, { url = address, width = 1366 } = {}) {
  const page = await browser.newPage({ viewport: { width, height: 768 } });
  const troubles = [];
  page.on("pageerror", (error) => troubles.push(error.message));
  page.on("console", (message) => message.type() === "error" && troubles.push(message.text()));
  page.on("request", (request) => request.url().includes(url.split("#")[0]) || troubles.push(request.url()));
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

async function clickArrow(page, kind, place = 0) {
  await settled(page);
  const shaft = page.locator(`.arrow .shaft.${kind}`).nth(place);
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
  assert.match(await read(page, "#log"), /the loss of the request for event 1 of customer 1/);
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
  await control(page, "0/seed").fill("7");
  assert.match(await read(page, "#log"), /Client\(2\) ---> Branch\(3\): intf\(set\).*<img src=x/);
  assert.doesNotMatch(await read(page, "#log"), /intf\(query\)/);
  assert.match(await read(page, "#setup"), /pull.*250ms.*seed 7/s);
  assert.equal(await page.locator("img").count(), 0);

  await download(page, "Input file");
  const run = spawnSync(launcher, ["playground.json", "--simulate", "--diagram", "d.svg", "--report", "r.html"], { cwd: scratch });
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

test("a file is opened in the user's browser, and fits a phone", ofTheLauncher, async (t) => {
  const [opener, opened] = ["opener", "opened"].map((name) => path.join(scratch, name));
  fs.writeFileSync(opener, `#!/bin/sh\nprintf %s "$1" > '${opened}'\n`, { mode: 0o755 });
  const own = await startPlayground([path.join(root, "input/accounts.json")], opener);
  t.after(() => own.stop());
  const page = await open(t, { url: own.address, width: 360 });
  assert.equal(await page.inputValue("#lesson"), "accounts.json");
  assert.match(await read(page, "#verdict"), /No violation/);
  assert.ok(await page.$eval("html", (html) => html.scrollWidth <= html.clientWidth));
  assert.equal(fs.readFileSync(opened, "utf8"), own.address);
});

const branches = [1, 2].map((id) => ({ id, type: "branch", balance: 0 }));
const link = (input, name = "shared") => `${address}#${new URLSearchParams({ name, input: zlib.deflateSync(input).toString("base64url") })}`;
const hashChange = (page, url) => page.waitForFunction((old) => location.hash && !old.endsWith(location.hash), url);

/** Drops a file on the page, or pastes a text. */
const hand = (page, kind, text) =>
  page.evaluate(
    ([type, content]) => {
      const data = new DataTransfer();
      if (type === "drop") data.items.add(new File([content], "mine.json"));
      else data.setData("text/plain", content);
      const event = Object.assign(new Event(type, { bubbles: true, cancelable: true }), { dataTransfer: data, clipboardData: data });
      document.body.dispatchEvent(event);
    },
    [kind, text],
  );

test("the address shares a run, and reload and Back lose nothing", async (t) => {
  const page = await open(t);
  await hashChange(page, address);
  const unedited = page.url();
  await page.getByLabel("read-your-writes", { exact: true }).uncheck();
  await hashChange(page, unedited);
  const verdict = await read(page, "#verdict");
  assert.match(verdict, /1 violation/);
  assert.equal(await read(await open(t, { url: await page.evaluate(() => location.href) }), "#verdict"), verdict);

  await control(page, "1/events/0/money").fill("-5");
  await page.selectOption("#lesson", "A partition");
  await page.waitForFunction(() => location.hash.includes("partition"));
  await page.reload();
  assert.match(await read(page, "#log"), /a partition of/);
  await page.evaluate(() => history.back());
  await page.locator("#trouble").waitFor();
  await control(page, "1/events/0/money").fill("400");
  assert.equal(await read(page, "#verdict"), verdict);
});

test("a damaged, oversized or wrong link says so, and its text stays text", async (t) => {
  const hostile = "<img src=x onerror=alert(1)>";
  const whole = link(JSON.stringify(branches), hostile);
  for (const [url, selector, said] of [
    [whole, "#lesson", /<img src=x/],
    [whole.slice(0, -6), "#status", /link is damaged/],
    [`${address}#%`, "#status", /link is damaged/],
    [link(" ".repeat(20 << 20)), "#status", /too large/],
    [link(JSON.stringify([{ type: hostile }])), "#remarks", /Line 1, column 10.*<img src=x/s],
  ]) {
    const page = await open(t, { url });
    assert.match(await page.textContent(selector), said);
    assert.equal(await page.locator("img").count(), 0);
  }
});

test("a file of one's own is dropped, pasted or chosen, and its faults are marked at their place", async (t) => {
  const page = await open(t);
  const text = (money) => `[${JSON.stringify(branches[0])},\n{"id": 1, "type": "customer", "events": [\n{"interface": "deposit", "money": ${money}}]}]`;
  await hand(page, "drop", text('"🏦", "note": 1'));
  assert.equal(await page.innerText("#lines mark.error"), '"🏦"');
  assert.match(await page.innerText("#remarks"), /Line 3, column 35/);
  await page.fill("#paper textarea", text('7, "note": 1'));
  await press(page, "Run it");
  assert.equal(await page.innerText("#lines mark.warning"), '"note"');
  await press(page, "Close");
  assert.equal(await page.inputValue("#lesson"), "mine.json");
  assert.match(await read(page, "#log"), /money\(7\)/);

  await hand(page, "paste", text(8));
  await page.locator("#log", { hasText: "money(8)" }).waitFor();
  await press(page, "Your input");
  await page.locator("#paper[open]").waitFor();
  fs.writeFileSync(path.join(scratch, "wide.json"), text(9), "utf16le");
  await page.setInputFiles("#chooser", path.join(scratch, "wide.json"));
  await page.locator("#log", { hasText: "money(9)" }).waitFor();
});

test("a result keeps its file's shape through edits, and is graded as the launcher grades it", async (t) => {
  const input = JSON.stringify([...branches, { id: 2, type: "customer", events: [{ interface: "deposit", money: 5 }] }]);
  const page = await open(t, { url: link(input) });
  await press(page, "Add an event");
  const recv = [{ interface: "deposit", result: "success" }, { interface: "query", balance: 5 }];
  assert.deepEqual(JSON.parse(await read(page, "#result pre")), { id: 2, recv });

  const result = JSON.stringify([{ id: 2, recv: [recv[0], { ...recv[1], balance: 0 }] }]);
  await press(page, "Grade your result");
  await page.fill("#paper textarea", result);
  await press(page, "Grade it");
  await page.locator("#grade.bad").waitFor();
  await page.reload();
  await settled(page);
  await download(page, "Input file");
  fs.writeFileSync(path.join(scratch, "result.json"), result);
  const { stdout } = spawnSync(launcher, ["grade", "playground.json", "result.json"], { cwd: scratch, encoding: "utf8" });
  assert.equal((await read(page, "#grade pre")).trim(), stdout.trim());
});

test("a lost message stays lost after a later crash, and says so when it is no longer sent", async (t) => {
  const page = await open(t);
  await page.getByLabel("read-your-writes", { exact: true }).uncheck();
  await clickArrow(page, "request", 1);
  await press(page, "Lose it");
  const earlier = await read(page, "#log");
  await page.locator(".mark .departure").scrollIntoViewIfNeeded();
  const line = await page.locator('[data-line="1"]').boundingBox();
  const dot = await page.locator(".mark .departure").boundingBox();
  await page.mouse.click(line.x + line.width / 2, dot.y + dot.height / 2);
  await press(page, "Crash it");
  await page.getByRole("group", { name: "crash" }).getByLabel("restart").fill("6s");
  await page.getByRole("group", { name: "crash" }).locator('[data-key="at"]').fill("4300ms");
  const untilTheEnd = (log) => log.replace(/^.*\n.*a crash of.*\n/m, "").split("result(success)").slice(0, 2).join();
  assert.equal(untilTheEnd(await read(page, "#log")), untilTheEnd(earlier));
  assert.match(await read(page, "#verdict"), /No violation/);

  await page.getByRole("button", { name: "Remove the event" }).first().dblclick();
  assert.match(await read(page, ".idle"), /strikes nothing/);
  assert.equal(await page.locator("#editor .event").count(), 1);
});

test("stepping works from a field and keeps its place, and overridden switches are not on", async (t) => {
  const page = await open(t);
  await control(page, "1/events/0/money").focus();
  for (let step = 0; step < 3; step++) await page.keyboard.press("Alt+n");
  await control(page, "1/events/0/money").fill("7");
  assert.match(await read(page, "#log .selected"), /intf\(query\)/);
  await page.getByLabel("own guarantees").check();
  assert.deepEqual(await control(page, "0/guarantees/ryw").evaluate((box) => [box.checked, box.disabled]), [false, true]);
});

test("an endless run leaves the page alive, and is stopped", async (t) => {
  const page = await open(t);
  const events = [1, 2].map((dest) => ({ interface: "deposit", money: 1, dest }));
  await hand(page, "paste", JSON.stringify([{ type: "settings", delay: "24h", retry: "1ms" }, { id: 1, type: "customer", events }, ...branches]));
  await page.locator('#run[aria-busy="true"]').waitFor();
  await control(page, "0/delay").fill("5ms");
  assert.match(await read(page, "#setup"), /Delay: 5ms/);
  await press(page, "Undo");
  assert.match(await read(page, "#status"), /more than 10s/);
});

test("the server answers only its own page, also through a forwarded port", ofTheLauncher, async (t) => {
  async function status(headers) {
    const [response] = await once(http.get(address, { headers }), "response");
    return response.resume().statusCode;
  }
  const { host, port } = new URL(address);
  assert.equal(await status({ origin: `http://${host}` }), 200);
  assert.equal(await status({ origin: "http://other.invalid" }), 403);
  assert.equal(await status({ origin: "http://127.0.0.1:1" }), 403);
  assert.equal(await status({ host: `other.invalid:${port}` }), 403);
  const answered = await fetch(`${address}answer`, { method: "POST", body: " ".repeat((4 << 20) + 1) });
  assert.match((await answered.json()).trouble.cause, /too large/);

  const tunnel = net.createServer((near) => pipeline(near, net.connect(port, "127.0.0.1"), near, () => {}));
  await once(tunnel.listen(0, "127.0.0.1"), "listening");
  t.after(() => tunnel.close());
  const page = await open(t, { url: `http://127.0.0.1:${tunnel.address().port}/` });
  assert.match(await read(page, "#verdict"), /No violation/);
});
