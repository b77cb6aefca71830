// The table: sorting, pages, and the download.

const PAGE = 20;
const listing = { column: "estimate", descending: true, page: 0, whole: false };
const collator = new Intl.Collator(atlas.language, { numeric: true });

/** The columns that the current indicator has. A narrow screen drops the `minor` and `lesser`. */
function tableColumns() {
  const figure = (key, kind, write, heading = say(key)) =>
    view()[key] && { key, kind, heading, value: (a) => cell(key, a), text: (a) => written(key, a, write) };
  const name = (a) => html("button", { type: "button", class: "plain" }, nameNode(a), marksOf(a).map(markIcon));
  const estimate = (a) => (classOf(a) < 0 ? absence(a) : [amount(cell("estimate", a)), swatch(classOf(a))]);
  const interval = (a) => intervalText(cell("lower", a), cell("upper", a));
  return [
    { key: "name", kind: "name", heading: say("area"), value: (a) => atlas.names[a], text: name },
    hasNames && { key: "code", kind: "code", heading: say("code"), value: (a) => atlas.codes[a], text: (a) => atlas.codes[a] },
    { ...figure("estimate", "estimate"), text: estimate },
    view().lower && { ...figure("lower", "interval", null, say("interval", { level })), text: interval },
    figure("rank", ""),
    view().rank_lower && { ...figure("rank_lower", "lesser", null, say("rank_interval")), text: rankSpan },
    figure("cv", "minor", (cv) => number(cv, 0, "percent")),
    figure("population", "minor"),
    figure("count", "minor"),
    figure("n", "minor"),
  ].filter(Boolean);
}

/** The areas that the search lets through, in order. Those with no value come last either way. */
function listedAreas(columns) {
  const { value } = columns.find((column) => column.key === listing.column);
  const sign = listing.descending ? -1 : 1;
  return matching(estimatedAreas).sort((a, b) => {
    const [first, second] = [value(a), value(b)];
    if (first === null || second === null) return (first === null) - (second === null);
    return sign * (typeof first === "string" ? collator.compare(first, second) : first - second);
  });
}

function drawTableHead(columns) {
  show(byId("table").tHead, html("tr", {}, columns.map(({ key, kind, heading }) => {
    const sorted = key === listing.column ? { "aria-sort": listing.descending ? "descending" : "ascending" } : {};
    const button = html("button", { type: "button", class: "plain", "data-column": key }, heading);
    // A browser leaves buttons out of the header that it repeats on each printed page.
    return html("th", { scope: "col", class: kind, ...sorted }, listing.whole ? heading : button);
  })));
}

function drawTable() {
  const columns = tableColumns();
  if (!columns.some((column) => column.key === listing.column)) listing.column = "estimate";
  const areas = listedAreas(columns);
  const first = listing.whole ? 0 : listing.page * PAGE;
  const shown = listing.whole ? areas : areas.slice(first, first + PAGE);
  drawTableHead(columns);
  show(byId("table").tBodies[0], shown.map((area) =>
    html("tr", { "data-area": area }, columns.map(({ kind, text }, i) =>
      i ? html("td", { class: kind }, text(area)) : html("th", { scope: "row", class: kind }, text(area))))));
  markChosenRow();
  const range = { first: number(first + 1), last: number(first + shown.length), total: number(areas.length) };
  byId("shown").textContent = areas.length ? say("rows", range) : say("no_match");
  byId("table-heading").textContent = say("table", { title: currentTitle() });
  byId("pages").hidden = areas.length <= PAGE;
  byId("previous").disabled = listing.page === 0;
  byId("next").disabled = first + PAGE >= areas.length;
}

function markChosenRow() {
  for (const row of byId("table").tBodies[0].rows) {
    if (Number(row.dataset.area) === state.chosen) row.setAttribute("aria-current", "true");
    else row.removeAttribute("aria-current");
  }
}

function turnTo(page) {
  listing.page = page;
  drawTable();
}

function turnToChosen() {
  const page = Math.floor(listedAreas(tableColumns()).indexOf(state.chosen) / PAGE);
  if (page >= 0 && page !== listing.page) turnTo(page);
  else markChosenRow();
}

function sortBy(key) {
  const startsHigh = !["name", "code", "rank", "rank_lower"].includes(key);
  listing.descending = key === listing.column ? !listing.descending : startsHigh;
  listing.column = key;
  turnTo(0);
  byId("table").querySelector(`[data-column="${key}"]`).focus();
}

/** Every indicator and year, as a spreadsheet in the page's language expects it. */
function csvText() {
  const comma = number(0.5, 1).includes(",");
  // A spreadsheet would run a text that starts like a formula.
  const runs = (text) => /^\s*[=+\-@]/.test(text) && Number.isNaN(Number(text));
  const quoted = (text) => `"${runs(text) ? "'" : ""}${text.replaceAll('"', '""')}"`;
  const plain = (value) => (value === null ? "" : String(value).replace(".", comma ? "," : "."));
  const percent = (value) => (value === null ? null : Number((100 * value).toPrecision(14)));
  const views = atlas.indicators.flatMap((each) => each.views);
  const inUnits = ["estimate", "lower", "upper", "se"];
  const columns = [...inUnits, "cv", "rank", "rank_lower", "rank_upper", "population", "count", "n"]
    .filter((column) => views.some((figures) => figures?.[column]));
  const dated = atlas.years.some(Boolean);
  const heading = (column) => say(column) + (column === "cv" ? " (%)" : "");
  const lines = [
    ["code", "area", "indicator", ...(dated ? ["year"] : []), "unit", ...columns, "remarks"].map(heading).map(quoted),
  ];
  for (const of of atlas.indicators) {
    const unit = of.percent ? "%" : (of.prefix + of.suffix).trim();
    of.views.forEach((figures, year) => {
      for (const area of figures ? estimatedAreas : []) {
        const labels = [atlas.codes[area], atlas.names[area], of.label, ...(dated ? [atlas.years[year]] : []), unit];
        const values = columns.map((column) => {
          const value = cell(column, area, figures);
          return column === "cv" || (of.percent && inUnits.includes(column)) ? percent(value) : value;
        });
        const remarks = Object.keys(figures.marks).filter((kind) => figures.marks[kind].has(area));
        lines.push([...labels.map(quoted), ...values.map(plain), quoted(remarks.map((kind) => say(kind)).join("; "))]);
      }
    });
  }
  return `\ufeff${lines.map((line) => line.join(comma ? ";" : ",")).join("\r\n")}\r\n`;
}

function download() {
  const address = URL.createObjectURL(new Blob([csvText()], { type: "text/csv;charset=utf-8" }));
  const name = document.title.replace(/[^\p{L}\p{M}\p{N}]+/gu, "-").toLowerCase().slice(0, 60);
  html("a", { href: address, download: `${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(address), 60000);
}

function setUpTable() {
  const body = byId("table").tBodies[0];
  watch(["indicator", "year", "query"], () => turnTo(0));
  watch(["indicator", "year", "chosen"], turnToChosen);
  byId("table").tHead.addEventListener("click", (event) => {
    const button = event.target.closest("th")?.querySelector("button");
    if (button) sortBy(button.dataset.column);
  });
  body.addEventListener("click", (event) => reveal(areaOf(event)));
  body.addEventListener("pointerover", (event) => update({ hovered: areaOf(event) }));
  body.addEventListener("pointerleave", () => update({ hovered: null }));
  byId("previous").addEventListener("click", () => turnTo(listing.page - 1));
  byId("next").addEventListener("click", () => turnTo(listing.page + 1));
  byId("download").addEventListener("click", download);
}
