// The data, the reader's choices, and how words and numbers are written.
// Text reaches the page as text nodes alone, so that no name is ever read as markup.

const byId = (id) => document.getElementById(id);
const atlas = JSON.parse(byId("data").textContent);
const everyArea = atlas.codes.map((_, area) => area);
const estimatedAreas = everyArea.slice(0, atlas.estimated);
const hasNames = everyArea.some((area) => atlas.names[area] !== atlas.codes[area]);

const state = { indicator: 0, year: atlas.years.length - 1, chosen: null, hovered: null, query: "" };
const listeners = [];

/** Call `listener` whenever one of these parts of the state changes. */
function watch(parts, listener) {
  listeners.push({ parts, listener });
}

function update(changes) {
  const changed = Object.keys(changes).filter((part) => state[part] !== changes[part]);
  Object.assign(state, changes);
  for (const { parts, listener } of listeners) {
    if (parts.some((part) => changed.includes(part))) listener();
  }
}

const indicator = () => atlas.indicators[state.indicator];
const view = () => indicator().views[state.year];
const cell = (column, area, figures = view()) => figures?.[column]?.[area] ?? null;
const currentTitle = () => [indicator().label, atlas.years[state.year]].filter(Boolean).join(", ");

for (const figures of atlas.indicators.flatMap((each) => each.views).filter(Boolean)) {
  for (const kind in figures.marks) figures.marks[kind] = new Set(figures.marks[kind]);
  figures.ascending = estimatedAreas
    .filter((area) => figures.estimate[area] !== null)
    .sort((a, b) => figures.estimate[a] - figures.estimate[b]);
}

// Elements

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

function show(node, ...children) {
  node.replaceChildren();
  fill(node, {}, children);
}

/** The area that an event happened in, by the nearest `data-area`. */
function areaOf(event) {
  const holder = event.target.closest("[data-area]");
  return holder ? Number(holder.dataset.area) : null;
}

// Words and numbers

const say = (key, values = {}) => atlas.words[key].replace(/\{(\w+)\}/g, (_, name) => values[name]);
const formats = new Map();

function number(value, digits = 0, style = "decimal") {
  const key = style + digits;
  if (!formats.has(key)) {
    const options = { style, minimumFractionDigits: digits, maximumFractionDigits: digits };
    formats.set(key, new Intl.NumberFormat(atlas.language, options));
  }
  return formats.get(key).format(value).replace("-", "\u2212");
}

const share = (value) => number(value, Math.round(1000 * value) % 10 ? 1 : 0, "percent");
const level = share(atlas.level);

function amount(value, of = indicator(), digits = of.digits) {
  return of.prefix + number(value, digits, of.percent ? "percent" : "decimal") + of.suffix;
}

/** Two amounts, with a unit that follows them written once. */
function span(low, high, digits = indicator().digits) {
  const first = amount(low, { ...indicator(), suffix: "" }, digits);
  return say("span", { low: first, high: amount(high, indicator(), digits) });
}

function intervalText(lower, upper) {
  return lower === null || upper === null ? "" : span(lower, upper);
}

function rankSpan(area) {
  const [low, high] = [cell("rank_lower", area), cell("rank_upper", area)];
  if (low === null || high === null) return "";
  return low === high ? number(low) : say("span", { low: number(low), high: number(high) });
}

const absence = (area) => say(view().marks.suppressed.has(area) ? "suppressed" : "no_estimate");

/** A bare number says little as a name. */
function nameOf(area) {
  const name = atlas.names[area];
  return /^\d+$/.test(name) ? say("numbered", { code: name }) : name;
}

const nameNode = (area) => html("bdi", {}, nameOf(area));

// Colours and marks

// Each step is darker than the last, so that the order survives colour blindness and grey print.
const RAMP = [
  [255, 246, 208], [250, 205, 125], [238, 143, 84], [196, 74, 76], [110, 28, 76],
];

function rampColour(position) {
  const at = position * (RAMP.length - 1);
  const below = Math.min(Math.floor(at), RAMP.length - 2);
  const mixed = RAMP[below].map((from, i) => from + (at - below) * (RAMP[below + 1][i] - from));
  return `rgb(${mixed.map(Math.round).join(", ")})`;
}

const classPosition = (group) => (indicator().breaks.length ? group / indicator().breaks.length : 0.5);
const classColour = (group) => rampColour(classPosition(group));
const classOf = (area) => cell("classes", area) ?? -1;
const isDark = (area) => classPosition(classOf(area)) > 0.6;

function swatch(group) {
  if (group < 0) return html("span", { class: "swatch empty" });
  return html("span", { class: "swatch", style: `background: ${classColour(group)}` });
}

const MARKS = {
  unsampled: (x, y, r) => `M${x - r} ${y}a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0`,
  unreliable: (x, y, r) => {
    const arm = 0.72 * r;
    return `M${x - arm} ${y - arm}l${2 * arm} ${2 * arm}m0 ${-2 * arm}l${-2 * arm} ${2 * arm}`;
  },
};

const marksOf = (area) => Object.keys(MARKS).filter((kind) => view().marks[kind].has(area));

function markIcon(kind) {
  const attributes = { class: "mark", viewBox: "0 0 12 12", role: "img" };
  return svg("svg", attributes, svg("title", {}, say(kind)), svg("path", { d: MARKS[kind](6, 6, 4.5) }));
}
