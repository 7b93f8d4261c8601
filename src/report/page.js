// Ties the diagram, the log and the table of branches together.
//
// A moment is an event's place in the order of time. A log line has one, and an arrow or a mark
// lists those that it stands for, its main one first.

/**
 * A branch from `moment` until its next snapshot.
 * @typedef {{moment: number, branch: number, status: string, set: string, facts: string[]}} Snapshot
 */

/**
 * @param {string} selector
 * @returns {Element}
 */
function one(selector) {
  const element = document.querySelector(selector);
  if (!element) throw new Error(`the page has no ${selector}`);
  return element;
}

/**
 * @param {string} selector
 * @returns {Element[]}
 */
function all(selector) {
  return [...document.querySelectorAll(selector)];
}

/**
 * @param {Element} element
 * @returns {number[]}
 */
function momentsOf(element) {
  const list = element.getAttribute("data-moments") ?? element.getAttribute("data-moment") ?? "";
  return list.split(" ").map(Number);
}

/** @type {Snapshot[]} */
const snapshots = JSON.parse(one("#snapshots").textContent ?? "[]");
const diagram = one("#diagram");
const log = one("#log ol");
const lines = all("#log li");
const marks = all("#diagram .mark");
const arrows = all("#diagram .arrow").sort((a, b) => momentsOf(a)[0] - momentsOf(b)[0]);

/** What was chosen last, from which Previous and Next go on. */
let current = { moment: -1, arrow: -1 };

/**
 * Fills the table with each branch's state just after a moment.
 * @param {number} moment
 * @param {string} caption
 */
function showStates(moment, caption) {
  one("#moment").textContent = caption;
  for (const row of all("#states tbody tr")) {
    const branch = Number(row.getAttribute("data-branch"));
    const state = snapshots.findLast((past) => past.branch === branch && past.moment <= moment);
    const [name, set, facts] = row.children;
    name.textContent = state?.status ? `${branch} (${state.status})` : `${branch}`;
    set.textContent = state?.set ?? "?";
    facts.textContent = state?.facts.join("\n") ?? "?";
    row.classList.toggle("down", state?.status === "down");
    row.classList.toggle("current", state?.moment === moment);
  }
}

/**
 * Scrolls a pane, and not the page, until an element is in it.
 * @param {Element} pane
 * @param {Element | undefined} element
 */
function reveal(pane, element) {
  if (!element) return;
  const [outer, inner] = [pane.getBoundingClientRect(), element.getBoundingClientRect()];
  if (inner.top < outer.top || inner.bottom > outer.bottom) {
    pane.scrollTop += inner.top - outer.top - outer.height / 3;
  }
  if (inner.right < outer.left || inner.left > outer.right) {
    pane.scrollLeft += inner.left - outer.left - outer.width / 3;
  }
}

/**
 * Marks all that stands for some moments, and shows the branches as of the first.
 * @param {number[]} moments
 * @param {Element} [clicked] the part of the diagram that was clicked, which stays where it is
 */
function select(moments, clicked) {
  const chosen = new Set(moments);
  /** @param {Element} element */
  const isChosen = (element) => momentsOf(element).some((moment) => chosen.has(moment));
  for (const element of [...lines, ...marks, ...arrows]) {
    element.classList.toggle("selected", isChosen(element));
  }
  const line = lines.find(isChosen);
  reveal(log, line);
  if (!clicked) reveal(diagram, marks.find(isChosen) ?? arrows.find(isChosen));
  current = { moment: moments[0], arrow: clicked ? arrows.indexOf(clicked) : -1 };
  const time = line?.querySelector("time")?.textContent;
  showStates(moments[0], time ? `at ${time}` : "at the marked event");
}

/**
 * Goes to the next arrow, or to the one before.
 * @param {1 | -1} direction
 */
function step(direction) {
  let place = current.arrow + direction;
  if (current.arrow < 0) {
    place =
      direction > 0
        ? arrows.findIndex((arrow) => momentsOf(arrow)[0] > current.moment)
        : arrows.findLastIndex((arrow) => momentsOf(arrow)[0] < current.moment);
  }
  const arrow = arrows[place];
  if (!arrow) return;
  select(momentsOf(arrow), arrow);
  reveal(diagram, arrow);
}

document.addEventListener("click", ({ target }) => {
  const element = target instanceof Element && target.closest("[data-moments], [data-moment]");
  if (!element) return;
  const moments = momentsOf(element);
  select(moments, diagram.contains(element) ? element : undefined);
});

document.addEventListener("keydown", (event) => {
  if (event.altKey || event.ctrlKey || event.metaKey || event.shiftKey) return;
  if (event.key !== "ArrowLeft" && event.key !== "ArrowRight") return;
  event.preventDefault();
  step(event.key === "ArrowRight" ? 1 : -1);
});

one("#previous").addEventListener("click", () => step(-1));
one("#next").addEventListener("click", () => step(1));

// A diagram that is a little too wide is shrunk. One that would become unreadable scrolls.
const fit = one("#fit");
if (fit instanceof HTMLInputElement) fit.checked = diagram.clientWidth > 0.6 * diagram.scrollWidth;
showStates(Infinity, "at the end of this log");
