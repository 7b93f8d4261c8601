// Turns a click on a message or on a branch's line into a fault entry of the input file.

import { all, one } from "../page.js";
import { make, row } from "./editor.js";

/**
 * @typedef {import("./editor.js").Entry} Entry
 * A message in words, and the entry that loses it.
 * @typedef {{name: string, fault: Entry}} Message
 */

/** In microseconds: how long a message is held up, a branch is down, and a branch is cut off. */
const HOLD = 500_000;
const OUTAGE = 1_000_000;
const CUT = 2_000_000;

/** @param {number} micros */
const duration = (micros) => `${micros / 1000}ms`;

/** @type {(key: string) => Message | undefined} */
let findMessage;

/** @param {Element} arrow */
const messageOf = (arrow) => findMessage(arrow.getAttribute("data-message") ?? "");

/**
 * A time between the marks above and below a height in the diagram, in microseconds.
 * @param {number} y
 */
function timeAt(y) {
  const pairs = (one("#instants").getAttribute("data-instants") ?? "").split(" ");
  const instants = pairs.map((pair) => pair.split(":").map(Number));
  const before = instants.findLast(([height]) => height <= y)?.[1] ?? 0;
  const after = instants.find(([, time]) => time > before)?.[1] ?? before + OUTAGE;
  const grain = after - before > 20_000 ? 10_000 : 50;
  return Math.round((before + after) / 2 / grain) * grain;
}

/**
 * @param {Message} message
 * @returns {[string, Record<string, Entry>]} a heading, and the faults by their names
 */
function messageFaults({ name, fault }) {
  return [name, { "Lose it": fault, "Hold it up": { ...fault, delay: duration(HOLD) } }];
}

/**
 * @param {string} branch
 * @param {number} time
 * @returns {[string, Record<string, Entry>]}
 */
function branchFaults(branch, time) {
  const [at, restart, until] = [time, time + OUTAGE, time + CUT].map(duration);
  const faults = {
    "Crash it": { type: "crash", branch, at, restart },
    "Wipe it": { type: "wipe", branch, at, restart },
    "Cut it off": { type: "partition", groups: [[branch]], at, until },
  };
  return [`Branch ${branch} at ${at}`, faults];
}

/**
 * Offers the faults for what is at a point of the window.
 * @param {SVGElement} target
 * @param {DOMPoint} point
 * @param {(fault: Entry) => void} add
 */
function open(target, point, add) {
  const [branch, message] = [target.getAttribute("data-line"), messageOf(target)];
  if (!message && branch === null) return;
  const { y } = point.matrixTransform(target.ownerSVGElement?.getScreenCTM()?.inverse());
  const [heading, faults] = message ? messageFaults(message) : branchFaults(`${branch}`, timeAt(y));
  const menu = one("#menu");
  const buttons = Object.entries(faults).map(([name, fault]) => {
    const onclick = () => {
      menu.hidePopover();
      add(fault);
    };
    return make("button", { onclick }, name);
  });
  menu.replaceChildren(make("h2", {}, heading), row(...buttons));
  menu.showPopover();
  menu.style.left = `${Math.max(0, Math.min(point.x + 8, innerWidth - menu.offsetWidth - 8))}px`;
  menu.style.top = `${Math.max(0, Math.min(point.y + 24, innerHeight - menu.offsetHeight - 8))}px`;
  buttons[0].focus();
}

/** Lets Tab reach the branches' lines, and the messages of the step that is shown. */
function makeReachable() {
  for (const element of all("[data-line], [data-message]")) {
    const branch = element.getAttribute("data-line");
    element.role = "button";
    element.ariaLabel = messageOf(element)?.name ?? `Branch ${branch}`;
    element.setAttribute("tabindex", element.matches("[data-line], .selected") ? "0" : "-1");
  }
}

/**
 * What a click means. On a branch's very line it is the branch, whatever is drawn there.
 * @param {MouseEvent} event
 */
function clicked({ clientX, clientY }) {
  const stack = document.elementsFromPoint(clientX, clientY);
  const [line, arrow] = ["[data-line]", "[data-message]"].map((kind) => stack.map((it) => it.closest(kind)).find(Boolean));
  const { x = NaN, width = 0 } = line?.getBoundingClientRect() ?? {};
  return Math.abs(clientX - x - width / 2) <= width / 5 ? line : (arrow ?? line);
}

/**
 * @param {typeof findMessage} find
 * @param {(fault: Entry) => void} add
 */
export function offerFaults(find, add) {
  findMessage = find;
  document.addEventListener("moment", makeReachable);
  one("#run").addEventListener("click", (event) => {
    const target = event.target instanceof Element && event.target.closest("svg.diagram") && clicked(event);
    if (target instanceof SVGElement) open(target, new DOMPoint(event.clientX, event.clientY), add);
  });
  one("#run").addEventListener("keydown", (event) => {
    const { target } = event;
    if (!(target instanceof SVGElement) || event.key !== "Enter") return;
    event.preventDefault();
    // From the keyboard, a branch is struck just after the step that is shown.
    const box = target.getBoundingClientRect();
    const bottom = all(".arrow.selected").at(-1)?.getBoundingClientRect().bottom;
    open(target, new DOMPoint(box.x + box.width / 2, bottom ?? box.top), add);
  });
}
