// Keeps the figures up to date, and draws the plots. Text enters the page only as text nodes.

const PERIOD_MS = 2000;
const POINTS = 60;

const $ = (selector) => document.querySelector(selector);

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function svgElement(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  made.append(...children);
  return made;
}

const rounded = (number) => number.toLocaleString("en", { maximumFractionDigits: number < 10 ? 1 : 0 });

function time(seconds) {
  const units = [["days", 86400], ["h", 3600], ["min", 60], ["s", 1], ["ms", 1e-3]];
  const [unit, size] = units.find(([, size]) => seconds >= size) ?? ["µs", 1e-6];
  return `${rounded(seconds / size)} ${unit}`;
}

// Without a `top`, a line is scaled to its highest point.
const PLOTS = {
  cache: { line: (share) => `${rounded(100 * share)}% hits`, idle: "no calls", bars: "loads/s", top: 1 },
  once: { line: (share) => `${rounded(100 * share)}% replays`, idle: "no calls", bars: "runs/s", top: 1 },
  store: { line: time, idle: "no requests", bars: "requests/s" },
};

// For each plot, its last totals and the points so far.
const histories = new WeakMap();

function addPoint(figure) {
  const { part, whole, events } = figure.dataset;
  const now = { part: +part, whole: +whole, events: +events, seconds: performance.now() / 1000 };
  const { last, points = [] } = histories.get(figure) ?? {};
  // Totals fall when the process has restarted. The plot then starts again.
  if (!last || now.whole < last.whole || now.events < last.events) {
    histories.set(figure, { last: now });
    return draw(figure, []);
  }
  if (now.seconds - last.seconds < PERIOD_MS / 2000) return;
  const growth = (total) => Math.max(0, now[total] - last[total]);
  points.push({
    line: growth("whole") ? growth("part") / growth("whole") : null,
    bar: growth("events") / growth("seconds"),
  });
  histories.set(figure, { last: now, points: points.slice(-POINTS) });
  draw(figure, points.slice(-POINTS));
}

function draw(figure, points) {
  const kind = PLOTS[figure.dataset.plot];
  const highest = (series) => Math.max(...points.map((point) => point[series] ?? 0), 1e-9);
  const [lineTop, barTop] = [kind.top ?? highest("line"), highest("bar")];
  let [line, bars] = ["", ""];
  points.forEach((point, index) => {
    const x = POINTS - points.length + index;
    bars += `M${x + 0.1} 100v${(-60 * point.bar) / barTop}h.8V100z`;
    if (point.line === null) return;
    const isJoined = (points[index - 1]?.line ?? null) !== null;
    line += `${isJoined ? "L" : "M"}${x + 0.5} ${96 - 90 * Math.min(1, point.line / lineTop)}h0`;
  });
  const last = points.at(-1);
  const labels = last
    ? [last.line === null ? kind.idle : kind.line(last.line), `${rounded(last.bar)} ${kind.bars}`]
    : ["measuring…", ""];
  figure.title = "The last two minutes. The labels are those of the last two seconds.";
  figure.replaceChildren(
    svgElement(
      "svg",
      { viewBox: `0 0 ${POINTS} 100`, preserveAspectRatio: "none", "aria-hidden": true },
      svgElement("path", { class: "bars", d: bars }),
      svgElement("path", { class: "line", d: line }),
    ),
    element(
      "figcaption",
      {},
      element("span", { className: "line" }, labels[0]),
      element("span", { className: "bars" }, labels[1]),
    ),
  );
}

// Makes `shown` like `fresh` in place, so that focus, selection, open details and plots stay.
function update(shown, fresh) {
  if (shown.nodeType === Node.TEXT_NODE) {
    if (shown.data !== fresh.data) shown.data = fresh.data;
    return;
  }
  for (const { name, value } of fresh.attributes) {
    if (shown.getAttribute(name) !== value) shown.setAttribute(name, value);
  }
  if (shown.dataset.plot) return;
  const children = [...fresh.childNodes];
  const ids = new Set(children.map((child) => child.id));
  [...shown.children].filter((child) => child.id && !ids.has(child.id)).forEach((gone) => gone.remove());
  children.forEach((child, index) => {
    const old = shown.childNodes[index];
    if (old?.nodeName === child.nodeName && old.id === child.id) update(old, child);
    else shown.insertBefore(child, old ?? null);
  });
  while (shown.childNodes.length > children.length) shown.lastChild.remove();
}

// The address of the page, without the login that `fetch` would refuse.
const here = location.origin + location.pathname;

// Unlike `fetch`, this parses HTML, and the page's policy forbids every way to parse a string.
function fetchFigures() {
  return new Promise((resolve) => {
    const request = new XMLHttpRequest();
    request.open("GET", `${here}?only=figures`);
    Object.assign(request, { responseType: "document", timeout: 5 * PERIOD_MS });
    // Another page, such as a login form, has no summary.
    request.onloadend = () => resolve(request.response?.querySelector("main > #summary")?.parentNode);
    request.send();
  });
}

let [lastAsked, lastAnswered] = [0, new Date()];

async function refresh() {
  const asked = ++lastAsked;
  const fresh = await fetchFigures();
  if (asked !== lastAsked) return;
  if (fresh) {
    lastAnswered = new Date();
    update($("main"), fresh);
    document.querySelectorAll("[data-plot]").forEach(addPoint);
  }
  const pulse = fresh ? "Live" : `No answer since ${lastAnswered.toLocaleTimeString()}`;
  if ($("#pulse").textContent !== pulse) $("#pulse").textContent = pulse;
  $("#pulse").classList.toggle("bad", !fresh);
  $("main").classList.toggle("outdated", !fresh);
}

async function keepRefreshing() {
  try {
    if (!document.hidden) await refresh();
  } finally {
    setTimeout(keepRefreshing, PERIOD_MS);
  }
}

document.querySelectorAll("[data-plot]").forEach(addPoint);
$("#pulse").textContent = "Live";
setTimeout(keepRefreshing, PERIOD_MS);
