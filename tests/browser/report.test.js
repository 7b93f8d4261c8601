// Opens diagrams and reports in a headless browser. LAUNCHER names the built launcher.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import fs from "node:fs";
import os from "node:os";
import path from "node:path";
import { after, before, test } from "node:test";
import { pathToFileURL } from "node:url";
import { launchBrowser, launcher, root } from "./support.js";

const scratch = fs.mkdtempSync(path.join(os.tmpdir(), "session-bank-browser-"));
let browser;

before(async () => {
  browser = await launchBrowser();
});

after(async () => {
  await browser?.close();
  fs.rmSync(scratch, { recursive: true });
});

const range = (count) => Array.from({ length: count }, (_, place) => place + 1);
const branches = (count) => range(count).map((id) => ({ id, type: "branch", balance: 0 }));
const customer = (id, events) => ({ id, type: "customer", events });
const deposit = (money, dest) => ({ interface: "deposit", money, dest });
const query = (dest) => ({ interface: "query", dest });
const readYourWrites = [...branches(2), customer(1, [deposit(400, 1), query(2)])];

function save(data) {
  const file = path.join(fs.mkdtempSync(path.join(scratch, "input-")), "input.json");
  fs.writeFileSync(file, JSON.stringify(data));
  return file;
}

/** Runs the launcher, and gives the paths of the diagram and the report. */
function launch(...args) {
  const folder = fs.mkdtempSync(path.join(scratch, "run-"));
  const [diagram, report] = ["run.svg", "run.html"].map((name) => path.join(folder, name));
  const options = { cwd: folder, encoding: "utf8", maxBuffer: 1 << 28 };
  const run = spawnSync(launcher, [...args, "--diagram", diagram, "--report", report], options);
  assert.ifError(run.error);
  // 1 is a violation or an unexpected result, and these are drawn too.
  assert.ok(run.status === 0 || run.status === 1, run.stderr.slice(-2000));
  return { diagram, report };
}

const simulate = (input, ...flags) => launch(save(input), "--simulate", ...flags);

/** Opens a file. The test fails if it raises an error or asks for anything else. */
async function open(t, file, viewport = { width: 1400, height: 900 }) {
  const page = await browser.newPage({ viewport, offline: true });
  const url = pathToFileURL(file).href;
  const troubles = [];
  page.on("pageerror", (error) => troubles.push(error.message));
  page.on("console", (message) => message.type() === "error" && troubles.push(message.text()));
  page.on("request", (request) => request.url() === url || troubles.push(request.url()));
  t.after(async () => {
    await page.close();
    assert.deepEqual(troubles, []);
  });
  await page.goto(url);
  return page;
}

/** Runs in the browser: the texts that overlap another or reach outside the diagram, and the labels on an arrowhead. */
function findCollisions() {
  const frame = document.querySelector("svg.diagram").getBoundingClientRect();
  const texts = [...document.querySelectorAll("svg.diagram text")]
    .map((text) => ({ words: text.textContent, box: text.getBoundingClientRect() }))
    .sort((a, b) => a.box.top - b.box.top);
  const found = texts.length > 0 && !document.querySelector("parsererror") ? [] : ["no diagram"];
  texts.forEach(({ words, box }, place) => {
    const outside = ["left", "top"].some((side) => box[side] < frame[side]);
    if (outside || box.right > frame.right || box.bottom > frame.bottom) found.push(words);
    for (let next = place + 1; texts[next]?.box.top < box.bottom; next++) {
      const other = texts[next];
      if (other.box.left < box.right && box.left < other.box.right) {
        found.push(`${words} / ${other.words}`);
      }
    }
  });
  const labels = [...document.querySelectorAll("svg.diagram rect:is(.bare, .state, .remark, .alarm)")].map((label) => [label, label.getBBox()]);
  for (const head of [...document.querySelectorAll("svg.diagram .head")].map((element) => element.getBBox())) {
    const meets = (box, at, size) => Math.min(box[at] + box[size], head[at] + head[size]) - Math.max(box[at], head[at]) > 1;
    const [label] = labels.find(([, box]) => meets(box, "x", "width") && meets(box, "y", "height")) ?? [];
    if (label) found.push(`${label.nextElementSibling.textContent} / an arrowhead`);
  }
  return found;
}

/** Runs in the browser: the parts of the page that are wider than their room. */
function findOverflows() {
  const parts = document.querySelectorAll("html, .summary section, header, #log ol, #states div");
  return [...parts].filter((part) => part.scrollWidth > part.clientWidth).map((part) => part.tagName);
}

async function assertLegible(t, { diagram, report }) {
  assert.deepEqual(await (await open(t, diagram)).evaluate(findCollisions), []);
  const page = await open(t, report);
  assert.deepEqual(await page.evaluate(findCollisions), []);
  assert.deepEqual(await page.evaluate(findOverflows), []);
  return page;
}

/** Clicks on the middle of an arrow's shaft with the mouse. */
async function clickArrow(page, kind, place = 0) {
  const shaft = page.locator(`.arrow .shaft.${kind}`).nth(place);
  await shaft.evaluate((element) => element.scrollIntoView({ block: "center" }));
  const { x, y, width, height } = await shaft.boundingBox();
  await page.mouse.click(x + width / 2, y + height / 2);
}

const markedLines = (page) => page.locator("#log .selected span").allTextContents();
const states = (page) =>
  page.$$eval("#states tbody tr", (rows) =>
    rows.map((row) => [...row.children].map((cell) => cell.textContent).join(" | ")),
  );

test("clicking an arrow marks its log lines and shows the branches at that moment", async (t) => {
  const page = await open(t, simulate(readYourWrites).report);
  assert.deepEqual(await states(page), ["1 | [0, 1] | 400", "2 | [0, 1] | 400"]);

  await clickArrow(page, "request");
  assert.deepEqual(await markedLines(page), [
    "Client(1) ---> Branch(1): intf(deposit), money(400), writeSet([0])",
  ]);
  assert.deepEqual(await states(page), ["1 | [0] | 0", "2 | [0] | 0"]);

  await clickArrow(page, "failure");
  assert.match((await markedLines(page))[0], /^Branch\(2\).*does NOT match/);
  assert.deepEqual(await states(page), ["1 | [0, 1] | 400", "2 | [0] | 0"]);

  await clickArrow(page, "propagation");
  assert.deepEqual(await markedLines(page), [
    "Branch(2): Receive Branch propagate request and update current writeSet to [0, 1]",
  ]);
  assert.deepEqual(await states(page), ["1 | [0, 1] | 400", "2 | [0, 1] | 400"]);
});

test("clicking a log line marks its arrow, and buttons and keys go on from there", async (t) => {
  const page = await open(t, simulate(readYourWrites).report);
  const marked = () => page.locator(".arrow.selected .shaft").getAttribute("class");
  await page.locator("#log li", { hasText: "intf(deposit)" }).first().click();
  assert.equal(await marked(), "shaft request");
  await page.click("#next");
  assert.equal(await marked(), "shaft reply");
  await page.keyboard.press("ArrowRight");
  await page.keyboard.press("ArrowRight");
  assert.equal(await marked(), "shaft failure");
  await page.click("#previous");
  assert.equal(await marked(), "shaft request");
});

test("a failure differs from a success by more than its colour", async (t) => {
  const page = await open(t, simulate(readYourWrites).diagram);
  const dashes = (kind) => page.$eval(`.shaft.${kind}`, (e) => getComputedStyle(e).strokeDasharray);
  const patterns = await Promise.all(["reply", "failure", "propagation"].map(dashes));
  assert.equal(new Set(patterns).size, 3);
});

test("a violation leads to where it happens, beside the unexpected result", async (t) => {
  const expected = save([{ id: 1, balance: 400 }]);
  const run = simulate(readYourWrites, "--guarantees", "none", "--expect", expected);
  const page = await assertLegible(t, run);
  assert.match(await page.textContent("#result"), /not as expected\s+entry 1: expected/);
  assert.match(await page.textContent("#verdict li"), /^read-your-writes: customer 1/);
  await page.click("#verdict button");
  assert.equal(await page.locator(".mark.selected .violation").count(), 1);
  assert.match((await markedLines(page)).join("\n"), /Branch\(1\): Execute.*^Branch\(2\) ---> Client\(1\).*money\(0\)/ms);
  assert.deepEqual(await states(page), ["1 | [0, 1] | 400", "2 | [0] | 0"]);
});

test("a crashed branch is shaded, and down until it restarts", async (t) => {
  const crash = { type: "crash", branch: 2, at: "100ms", restart: "2s" };
  const input = [...branches(2), crash, customer(1, [{ ...deposit(400, 1), at: "200ms" }])];
  const page = await assertLegible(t, simulate(input));
  assert.equal(await page.locator(".outage").count(), 2, "on the lane and in the legend");
  assert.equal((await states(page))[1], "2 | [0, 1] | 400");
  await clickArrow(page, "reply");
  assert.equal((await states(page))[1], "2 (down) | [0] | 0");
});

test("a run of real processes is drawn from its history", async (t) => {
  const history = path.join(scratch, "history.jsonl");
  launch(save(readYourWrites), "--history", history);
  const page = await assertLegible(t, launch("report", history));
  await clickArrow(page, "propagation");
  assert.match((await markedLines(page))[0], /^Branch\(2\): Receive Branch propagate/);
});

const examples = fs.readdirSync(path.join(root, "input"), { recursive: true });
const isInput = (file) => file.endsWith(".json") && !file.endsWith(".expected.json");
for (const name of examples.filter(isInput).sort()) {
  test(`input/${name} is legible with and without the safeguards`, async (t) => {
    const file = path.join(root, "input", name);
    for (const flags of [[], ["--guarantees", "none", "--withdrawals", "local"]]) {
      await assertLegible(t, launch(file, "--simulate", "--concurrent", ...flags));
    }
  });
}

test("ten branches and sixty events are drawn in full, and a click scrolls the log", async (t) => {
  const visit = (dest) => [query(dest), deposit(10, dest), query(dest)];
  const events = [...range(10), ...range(10).reverse()].flatMap(visit);
  const page = await assertLegible(t, simulate([...branches(10), customer(1, events)]));
  assert.equal(await page.locator("#omissions").count(), 0);
  assert.equal(await page.locator(".arrow .shaft.reply").count(), 60);
  await clickArrow(page, "reply", 40);
  const pane = await page.locator("#log ol").boundingBox();
  const line = await page.locator("#log .selected").first().boundingBox();
  assert.ok(pane.y <= line.y && line.y + line.height <= pane.y + pane.height);
});

test("a huge run gives small files that say what they leave out", async (t) => {
  const events = (id) => range(20).flatMap(() => [deposit(10, id), query(id)]);
  const run = simulate([...branches(40), ...range(40).map((id) => customer(id, events(id)))]);
  const page = await assertLegible(t, run);
  assert.match(await page.textContent("#omissions"), /12 of 40 branches.*Only the first/);
  assert.ok(fs.statSync(run.report).size < 5e6 && fs.statSync(run.diagram).size < 3e6);
});

test("account names, keys and values stay text", async (t) => {
  const texts = [
    "</script><script>document.title='taken'</script>",
    '"><img src=x onerror=alert(1)><!--',
    "]]></svg>&amp;\n\u001b[2J\u0000\u202e\uffff",
    "W".repeat(128),
    "北京銀行の口座".repeat(6),
    "مرحبا 🏦 Zoë ﷽",
    "   ",
  ];
  const events = texts.flatMap((text) => [
    { ...deposit(5, 1), account: text },
    { interface: "set", account: text, key: text, value: text.repeat(8), dest: 1 },
    { interface: "get", account: text, key: text, dest: 2 },
  ]);
  const run = simulate([...branches(2), customer(1, events)], "--guarantees", "none");
  const page = await assertLegible(t, run);
  assert.equal(await page.locator("script").count(), 2);
  assert.equal(await page.locator("img").count(), 0);
  await clickArrow(page, "reply");
  assert.ok((await markedLines(page)).join().includes(`account(${texts[0]})`));
  assert.ok((await states(page))[0].includes("</script><script>"));
});

test("the page fits a phone, and follows its dark mode", async (t) => {
  const page = await open(t, simulate(readYourWrites).report, { width: 360, height: 740 });
  assert.deepEqual(await page.evaluate(findOverflows), []);
  const ink = () => page.$eval("svg .strong", (text) => getComputedStyle(text).fill);
  assert.equal(await ink(), "rgb(31, 35, 40)");
  await page.emulateMedia({ colorScheme: "dark" });
  assert.equal(await ink(), "rgb(230, 237, 243)");
});

test("a report says which guarantees were off, and for whom", async (t) => {
  const careless = { ...customer(2, [query(1)]), guarantees: "none" };
  const run = simulate([...readYourWrites, careless], "--guarantees", "mr,mw,wfr", "--seed", "7");
  const said = /Guarantees: read-your-writes off.*Customer 2: all four off.*escrow.*Copies: 1.*1s.*seed 7/s;
  assert.match(await (await open(t, run.report)).textContent("#setup"), said);
  assert.match(fs.readFileSync(run.diagram, "utf8"), /read-your-writes off/);
});

test("stepping hides what comes next, and a propagation to all peers is one step", async (t) => {
  const input = [...branches(4), customer(1, [deposit(400, 1), query(2)])];
  const page = await open(t, simulate(input, "--guarantees", "none").report);
  await page.check("#hide");
  const seen = [];
  for (let step = 0; step < 5; step++) {
    await page.keyboard.press("ArrowRight");
    const arrows = await page.locator(".arrow:visible").count();
    seen.push(`${arrows} ${await page.innerText("#verdict")}`.match(/^\d So far: \w+/)?.[0]);
  }
  assert.deepEqual(seen, ["1 So far: no", "2 So far: no", "3 So far: no", "4 So far: 1", "7 So far: 1"]);
  await page.keyboard.press("ArrowRight");
  assert.match(await page.innerText("#result"), /"balance":0/);
});

test("ten branches fit a laptop, zoom in, and keep their names in view", async (t) => {
  const events = range(10).flatMap((dest) => [deposit(10, dest), query(dest)]);
  const { report } = simulate([...branches(10), customer(1, events)]);
  const page = await open(t, report, { width: 1366, height: 768 });
  const scale = () => page.$eval("svg.diagram", (svg) => svg.getScreenCTM().a);
  const fitted = await scale();
  assert.ok(fitted >= 0.95, `${fitted}`);
  assert.ok(await page.$eval("#diagram", (pane) => pane.scrollWidth <= pane.clientWidth));
  await page.click("#larger");
  assert.ok((await scale()) > fitted * 1.2);
  await page.$eval("#diagram", (pane) => pane.scrollTo(0, 900));
  const [pane, heads] = await Promise.all(["#diagram", ".heads"].map((s) => page.locator(s).boundingBox()));
  assert.ok(Math.abs(heads.y - pane.y) < 1);
});

test("Show marks both withdrawals of a double spend, and brings them into any window", async (t) => {
  const { report } = launch(path.join(root, "input/faults/double_spend.json"), "--simulate", "--withdrawals", "local");
  for (const viewport of [{ width: 1366, height: 600 }, { width: 360, height: 640 }]) {
    const page = await open(t, report, viewport);
    assert.match(await page.innerText("#verdict li"), /\(write 1:1\).*\(write 2:1\)/);
    await page.click("#verdict li button");
    const lines = (await markedLines(page)).filter((line) => line.includes("Execute"));
    assert.deepEqual(lines.map((line) => line.match(/{.*}/)[0]), ["{1:1}", "{2:1}"]);
    const pane = await page.locator("#diagram").boundingBox();
    assert.ok(pane.y >= -1 && pane.y + pane.height <= viewport.height + 1);
    for (const mark of await page.locator(".mark.selected").all()) {
      const box = await mark.boundingBox();
      const fits = (at, size) => pane[at] <= box[at] && box[at] + box[size] <= pane[at] + pane[size];
      assert.ok(fits("x", "width") && fits("y", "height"), JSON.stringify([pane, box]));
    }
  }
});

test("with ten branches the marked row is in view, and each part can be enlarged", async (t) => {
  const events = range(10).flatMap((dest) => [deposit(10, dest), query(dest)]);
  const page = await open(t, simulate([...branches(10), customer(1, events)]).report, { width: 1366, height: 768 });
  await clickArrow(page, "reply", 18);
  const [table, row] = await Promise.all(["#states div", "#states .current"].map((part) => page.locator(part).boundingBox()));
  assert.ok(table.y <= row.y && row.y + row.height <= table.y + table.height + 1);
  for (const part of ["#result", "#states", "#log"]) {
    await page.click(`${part} .enlarge`);
    assert.ok((await page.locator(part).boundingBox()).height > 700);
    await page.keyboard.press("Escape");
  }
});

test("librsvg, which documents use, draws the diagram as the browser does", async (t) => {
  const { diagram } = launch(path.join(root, "input/faults/double_spend.json"), "--simulate", "--withdrawals", "local");
  const drawn = spawnSync("rsvg-convert", [diagram]);
  assert.equal(drawn.status, 0, `${drawn.error ?? drawn.stderr}`);
  const page = await browser.newPage();
  t.after(() => page.close());
  const sources = [`data:image/png;base64,${drawn.stdout.toString("base64")}`, `data:image/svg+xml;base64,${fs.readFileSync(diagram, "base64")}`];
  // The most by which the mean colour of a square of 16 pixels differs. Smoothing alone changes little.
  const difference = await page.evaluate(async (urls) => {
    const [one, other] = await Promise.all(
      urls.map(async (src) => {
        const image = Object.assign(new Image(), { src });
        await image.decode();
        const context = new OffscreenCanvas(image.width, image.height).getContext("2d");
        context.drawImage(image, 0, 0);
        return context.getImageData(0, 0, image.width, image.height);
      }),
    );
    const sums = new Map();
    one.data.forEach((value, at) => {
      const square = `${((at >> 2) % one.width) >> 4} ${((at >> 2) / one.width) >> 4} ${at & 3}`;
      sums.set(square, (sums.get(square) ?? 0) + (value - other.data[at]) / 256);
    });
    return one.data.length === other.data.length ? Math.max(...[...sums.values()].map(Math.abs)) : 255;
  }, sources);
  assert.ok(difference < 30, `${difference}`);
});
