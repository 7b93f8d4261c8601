// Ties the diagram, the log, the verdict and the table of branches together.
//
// A moment is an event's place in the order of time. A log line has one. An arrow or a mark lists
// those that it stands for, and has a step: the moment from which it has happened.

/**
 * A branch from `moment` until its next snapshot.
 * @typedef {{moment: number, branch: number, status: string, set: string, facts: string[]}} Snapshot
 */

/**
 * @param {string} selector
 * @returns {HTMLElement}
 */
export function one(selector) {
  const element = document.querySelector(selector);
  if (!element) throw new Error(`the page has no ${selector}`);
  return /** @type {HTMLElement} */ (element);
}

/**
 * @param {string} selector
 * @returns {Element[]}
 */
export function all(selector) {
  return [...document.querySelectorAll(selector)];
}

/**
 * @param {Element} element
 * @returns {number[]}
 */
function momentsOf(element) {
  const list = element.getAttribute("data-moments") ?? element.getAttribute("data-moment") ?? "";
  return list.split(" ").filter(Boolean).map(Number);
}

/**
 * @param {Element} element
 * @returns {number}
 */
function stepOf(element) {
  return Number(element.getAttribute("data-step") ?? element.getAttribute("data-moment"));
}

const ZOOM = { step: 1.25, least: 0.25, most: 4, leastFitted: 0.7, mostFitted: 1.25 };

/** @type {Snapshot[]} */
let snapshots = [];
/**
 * The arrows of each step, in order. The copies of a propagation are one step.
 * @type {{moment: number, arrows: Element[]}[]}
 */
let steps = [];
/** The moment that is shown, and its place among the steps if it is one. */
let current = { moment: Infinity, place: -1 };
let hidesLater = false;
/** @type {number | undefined} Without one, the diagram fits its pane. */
let zoom;

/** Takes up the run that the page holds now. After an edit, it stays at the step with the same place. */
export function showRun(isEdit = false) {
  const stepped = steps.findLastIndex(({ moment }) => moment <= current.moment);
  const place = isEdit && current.moment !== Infinity ? (current.place < 0 ? stepped : current.place) : -1;
  snapshots = JSON.parse(one("#snapshots").textContent ?? "[]");
  const together = Map.groupBy(all(".arrow"), (arrow) => arrow.getAttribute("data-departure") ?? arrow);
  steps = [...together.values()]
    .map((arrows) => ({ moment: Math.max(...arrows.map(stepOf)), arrows }))
    .sort((a, b) => a.moment - b.moment);
  /** @type {HTMLInputElement} */ (one("#hide")).checked = hidesLater;
  resize();
  if (steps[place]) show(steps[place].arrows.flatMap(momentsOf), steps[place].moment, place);
  else show([], hidesLater && place < 0 ? beginning() : Infinity);
}

/** The moment before the first message. */
function beginning() {
  return (steps[0]?.moment ?? 0) - 1;
}

/** Sets the diagram's size, and returns its scale. One that would become unreadable scrolls. */
function resize() {
  const width = Number(one("svg.diagram").getAttribute("width"));
  const fitting = one("#diagram").clientWidth / width;
  const scale = zoom ?? Math.min(Math.max(fitting, ZOOM.leastFitted), ZOOM.mostFitted);
  one("#sheet").style.width = `${Math.floor(width * scale)}px`;
  return scale;
}

/** @param {number} factor */
function magnify(factor) {
  const [pane, before] = [one("#diagram"), resize()];
  const top = pane.scrollTop;
  zoom = Math.min(Math.max(before * factor, ZOOM.least), ZOOM.most);
  pane.scrollTop = (top * resize()) / before;
}

/**
 * Fills the table with each branch's state at the current moment.
 * @param {Set<number>} chosen
 */
function showStates(chosen) {
  for (const row of all("#states tbody tr")) {
    const branch = Number(row.getAttribute("data-branch"));
    const state = snapshots.findLast((past) => past.branch === branch && past.moment <= current.moment);
    const [name, set, facts] = row.children;
    name.textContent = state?.status ? `${branch} (${state.status})` : `${branch}`;
    set.textContent = state?.set ?? "?";
    facts.textContent = state?.facts.join("\n") ?? "?";
    row.classList.toggle("down", state?.status === "down");
    row.classList.toggle("current", chosen.has(state?.moment ?? -1));
  }
}

/** Counts the violations up to the current moment, and hides what follows if that is wanted. */
function showPast() {
  const isOver = current.moment === Infinity;
  let found = 0;
  for (const violation of all("#verdict li")) {
    const button = violation.querySelector("button");
    const isPast = isOver || (button !== null && stepOf(button) <= current.moment);
    violation.classList.toggle("later", !isPast);
    found += Number(isPast);
  }
  const count = found === 1 ? "1 violation" : `${found || "no"} violation${found ? "s" : ""}`;
  one("#so-far").textContent = isOver ? "" : `So far: ${count}`;
  one("#so-far").classList.toggle("found", found > 0);
  for (const element of all(".arrow, .mark, #log li")) {
    element.classList.toggle("later", stepOf(element) > current.moment);
  }
  one("#run").classList.toggle("hiding", hidesLater && !isOver);
  if (hidesLater && !isOver) lowerCurtain();
}

/** Uncovers the diagram down to the last thing that has happened. */
function lowerCurtain() {
  const curtain = /** @type {SVGRectElement} */ (all(".curtain")[0]);
  const { y, height } = curtain;
  const [first, end] = [y.baseVal.value, y.baseVal.value + height.baseVal.value];
  const past = /** @type {SVGGElement[]} */ (all(":is(.arrow, .mark):not(.later)"));
  const bottoms = past.map((element) => element.getBBox()).map((box) => box.y + box.height + 4);
  y.baseVal.value = Math.min(bottoms.length ? Math.max(...bottoms) : first, end);
  height.baseVal.value = end - y.baseVal.value;
}

/**
 * Scrolls a pane, and not the page, until an element is in it and clear of the column heads.
 * @param {Element} pane
 * @param {Element | undefined} element
 */
function reveal(pane, element) {
  if (!element) return;
  const [outer, inner] = [pane.getBoundingClientRect(), element.getBoundingClientRect()];
  const top = pane.querySelector(".heads")?.getBoundingClientRect().bottom ?? outer.top;
  if (inner.top < top || inner.bottom > outer.bottom) {
    pane.scrollTop += inner.top - top - outer.height / 3;
  }
  if (inner.right < outer.left || inner.left > outer.right) {
    pane.scrollLeft += inner.left - outer.left - outer.width / 3;
  }
}

function revealMarked() {
  reveal(one("#log ol"), all("#log .selected")[0]);
  for (const table of all("#states div")) reveal(table, all("#states .current")[0]);
}

/** Brings all that is marked in the diagram into the window, and zooms out if it does not fit. */
function frameMarked() {
  const [pane, marked] = [one("#diagram"), all("#diagram .mark.selected")];
  pane.scrollIntoView({ block: "nearest" });
  const bounds = () => {
    const boxes = marked.map((mark) => mark.getBoundingClientRect());
    const [left, top] = [Math.min(...boxes.map(({ x }) => x)), Math.min(...boxes.map(({ y }) => y))];
    return new DOMRect(left, top, Math.max(...boxes.map(({ right }) => right)) - left, Math.max(...boxes.map(({ bottom }) => bottom)) - top);
  };
  const heads = () => one(".heads").getBoundingClientRect().height;
  const fitting = Math.min(pane.clientWidth / (bounds().width + 16), pane.clientHeight / (bounds().height + heads() + 16));
  if (fitting < 1) magnify(fitting);
  const [outer, inner] = [pane.getBoundingClientRect(), bounds()];
  pane.scrollLeft += inner.x + inner.width / 2 - outer.x - pane.clientWidth / 2;
  // Of more than fits at the least zoom, the end is shown: that is where the promise breaks.
  const spare = pane.clientHeight - heads() - inner.height;
  pane.scrollTop += inner.bottom - outer.y - pane.clientHeight + Math.max(spare / 2, 4);
}

/**
 * Lays one part over the page, or else puts all back.
 * @param {Element} [button] of that part
 */
function enlarge(button) {
  for (const other of all(".enlarge")) other.ariaPressed = `${other === button && other.ariaPressed !== "true"}`;
  revealMarked();
}

/**
 * Shows the run as of a moment, and marks all that stands for some others.
 * @param {number[]} moments
 * @param {number} moment
 * @param {number} place among the steps
 */
function show(moments, moment, place = -1) {
  current = { moment, place };
  const chosen = new Set(moments);
  for (const element of all(".arrow, .mark, #log li")) {
    element.classList.toggle("selected", momentsOf(element).some((own) => chosen.has(own)));
  }
  showStates(chosen);
  showPast();
  revealMarked();
  const time = all("#log li:not(.later) time").at(-1)?.textContent;
  one("#moment").textContent = moment === Infinity ? "at the end" : `at ${time ?? "the start"}`;
  document.dispatchEvent(new Event("moment"));
}

/**
 * Goes to the next step, or to the one before. The whole run comes after the last.
 * @param {1 | -1} direction
 */
function step(direction) {
  let place = current.place + direction;
  if (current.place < 0 && direction < 0) {
    place = steps.findLastIndex(({ moment }) => moment < current.moment);
  } else if (current.place < 0) {
    place = current.moment === Infinity ? 0 : steps.findIndex(({ moment }) => moment > current.moment);
  }
  const next = steps[place];
  if (!next) return show([], direction > 0 ? Infinity : beginning());
  show(next.arrows.flatMap(momentsOf), next.moment, place);
  reveal(one("#diagram"), next.arrows[0]);
}

/** @type {Record<string, () => void>} */
const controls = {
  previous: () => step(-1),
  next: () => step(1),
  smaller: () => magnify(1 / ZOOM.step),
  larger: () => magnify(ZOOM.step),
  fit() {
    zoom = Math.min(one("#diagram").clientWidth / Number(one("svg.diagram").getAttribute("width")), ZOOM.most);
    resize();
  },
  hide() {
    hidesLater = !hidesLater;
    if (!hidesLater || current.moment !== Infinity) return showPast();
    show([], beginning());
    one("#diagram").scrollTop = 0;
  },
};

one("#run").addEventListener("click", ({ target }) => {
  if (!(target instanceof Element)) return;
  if (Object.hasOwn(controls, target.id)) return controls[target.id]();
  if (target.matches(".enlarge")) return enlarge(target);
  const element = target.closest("[data-step], [data-moment]");
  if (!element) return;
  const place = steps.findIndex(({ arrows }) => arrows.includes(element));
  show(momentsOf(element), stepOf(element), place);
  if (element.closest("#verdict")) frameMarked();
  else if (!element.closest("#diagram")) reveal(one("#diagram"), all("#diagram .selected").at(-1));
});

document.addEventListener("keydown", (event) => {
  if (event.ctrlKey || event.metaKey || event.shiftKey) return;
  if (event.key === "Escape" && all(".enlarge[aria-pressed=true]").length) return enlarge();
  // A field needs the arrow keys itself.
  const isTyping = event.target instanceof Element && event.target.closest("input:not([type=checkbox]), select, [popover], dialog");
  const keys = event.altKey ? ["KeyP", "KeyN"] : isTyping ? [] : ["ArrowLeft", "ArrowRight"];
  if (!steps.length || !keys.includes(event.code)) return;
  event.preventDefault();
  step(event.code === keys[1] ? 1 : -1);
});

window.addEventListener("resize", () => document.querySelector("#sheet") && resize());
