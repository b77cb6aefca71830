// The text around the map: the national figure, the legend, an area's details and the method.

const LISTED = 5;
const quiet = (text) => html("p", { class: "quiet" }, text);

function drawWhole() {
  const whole = view().whole;
  if (!whole) return show(byId("whole"), html("h2", {}, say("no_estimate")));
  const interval = intervalText(whole.lower ?? null, whole.upper ?? null);
  const order = view().ascending;
  const left = estimatedAreas.length - order.length;
  const ends = [order[0], order.at(-1)].map((area) => cell("estimate", area));
  show(
    byId("whole"),
    html("h2", {}, say(`whole_${whole.kind}`)),
    html("p", { class: "figure" }, amount(whole.estimate)),
    html("p", { dir: "auto" }, currentTitle()),
    interval && quiet(say("labelled", { label: say("interval", { level }), value: interval })),
    whole.kind === "average" && quiet(say("weighted")),
    order.length > 1 && quiet(say("areas_range", { span: span(...ends) })),
    left > 0 && quiet(say("left_out", { areas: number(left) })),
  );
}

function drawEnds() {
  const order = view().ascending;
  const length = Math.min(LISTED, Math.ceil(order.length / 2));
  const highest = [...order].reverse().slice(0, length);
  const lowest = order.slice(0, length);
  const lists = {
    high: [["poorest", highest], ["least_poor", lowest]],
    low: [["poorest", lowest], ["least_poor", highest]],
  }[indicator().poorest] ?? [["highest", highest], ["lowest", lowest]];
  const entry = (area) =>
    html("li", {}, html(
      "button",
      { type: "button", class: "plain", "data-area": area },
      swatch(classOf(area)),
      html("span", { class: "name" }, nameNode(area), marksOf(area).map(markIcon)),
      html("strong", {}, amount(cell("estimate", area))),
    ));
  ["first-list", "second-list"].forEach((id, i) => {
    const [heading, areas] = lists[i];
    show(byId(id), areas.length > 0 && [html("h2", {}, say(heading)), html("ol", {}, areas.map(entry))]);
  });
}

function classLabel(group) {
  const { breaks, breakDigits } = indicator();
  const limit = (i) => amount(breaks[i], indicator(), breakDigits);
  if (!breaks.length) return amount(cell("estimate", view().ascending[0]) ?? 0);
  if (group === 0) return `<\u00a0${limit(0)}`;
  if (group === breaks.length) return `\u2265\u00a0${limit(group - 1)}`;
  return span(breaks[group - 1], breaks[group], breakDigits);
}

const marksSwitch = html("input", { id: "show-marks", type: "checkbox", checked: "" });

function drawLegend() {
  const groups = view().ascending.length ? [...Array(indicator().breaks.length + 1).keys()] : [];
  show(byId("classes"), groups.map((g) => html("li", {}, swatch(g), html("span", {}, classLabel(g)))));
  if (!atlas.map) return;
  const kinds = Object.keys(MARKS).filter((kind) => view().marks[kind].size);
  const blank = everyArea.filter((area) => classOf(area) < 0 && atlas.map.outlines[area]);
  show(
    byId("keys"),
    kinds.map((kind) => html("span", {}, markIcon(kind), say(kind))),
    blank.length > 0 && html("span", {}, swatch(-1), [...new Set(blank.map(absence))].join(" / ")),
    kinds.length > 0 && html("label", {}, marksSwitch, say("show_marks")),
  );
}

function facts(pairs) {
  const known = pairs.filter(([, value]) => value);
  const row = ([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value));
  return known.length > 0 && html("dl", { class: "facts" }, known.map(row));
}

function written(column, area, write = number) {
  const value = cell(column, area);
  return value === null ? "" : write(value);
}

/** What the tooltip and the panel both say of an area. */
function essentials(area, more = []) {
  const estimate = cell("estimate", area);
  const total = number(view().ranked);
  return [
    estimate === null ? html("p", {}, absence(area)) : html("p", { class: "figure" }, amount(estimate)),
    facts([
      [say("interval", { level }), intervalText(cell("lower", area), cell("upper", area))],
      [say("rank_from_top"), written("rank", area, (rank) => say("rank_of", { rank: number(rank), total }))],
      [say("rank_interval"), rankSpan(area)],
      ...more,
    ]),
    ...marksOf(area).map((kind) => html("p", { class: "caution" }, markIcon(kind), say(kind))),
  ];
}

function drawDetail() {
  const area = state.chosen;
  if (area === null) {
    return show(byId("detail"), html("h3", {}, say("choose")), quiet(say("choose_hint")));
  }
  const valueIn = (of, year) => {
    const value = cell("estimate", area, of.views[year] ?? null);
    return value === null ? "" : amount(value, of);
  };
  const years = atlas.years.length > 1 && facts(atlas.years.map((year, i) => [year, valueIn(indicator(), i)]));
  const others = facts(
    atlas.indicators.filter((of) => of !== indicator()).map((of) => [of.label, valueIn(of, state.year)]),
  );
  const code = atlas.names[area] !== atlas.codes[area] && `${say("code")} ${atlas.codes[area]}`;
  show(
    byId("detail"),
    html("h3", {}, nameNode(area)),
    quiet([currentTitle(), code].filter(Boolean).join(" \u00b7 ")),
    essentials(area, [
      [say("cv"), written("cv", area, (cv) => number(cv, 0, "percent"))],
      [say("population"), written("population", area)],
      [say("count"), written("count", area)],
      [say("n"), written("n", area)],
    ]),
    atlas.map && !atlas.map.outlines[area] && html("p", { class: "caution" }, say("no_shape")),
    years && [html("h4", {}, say("over_time")), years],
    others && [html("h4", {}, say("other_indicators")), others],
  );
}

/** Show an area beside the pointer, or nothing for null. A finger would cover it. */
function hover(area, event) {
  const tooltip = byId("tooltip");
  if (event?.pointerType === "touch") area = null;
  if (area !== null && (area !== state.hovered || tooltip.hidden)) {
    show(tooltip, html("strong", {}, nameNode(area)), essentials(area));
  }
  update({ hovered: area });
  tooltip.hidden = area === null;
  if (area === null) return;
  const beside = (at, size, room) => Math.max(4, at + size + 24 < room ? at + 16 : at - size - 16);
  tooltip.style.left = `${beside(event.clientX, tooltip.offsetWidth, innerWidth)}px`;
  tooltip.style.top = `${beside(event.clientY, tooltip.offsetHeight, innerHeight)}px`;
}

function drawMethod() {
  const views = atlas.indicators.flatMap((each) => each.views).filter(Boolean);
  const marked = (kind) => views.some((figures) => figures.marks[kind].size);
  const has = (column) => views.some((figures) => figures[column]);
  const topic = (heading, text) => html("div", {}, html("h3", {}, heading), html("p", {}, text));
  const classes = [
    say("about_classes"),
    atlas.indicators.every((each) => each.equalCounts) && say("about_quantiles"),
    atlas.years.length > 1 && say("about_years"),
  ];
  show(
    byId("method-notes"),
    atlas.notes.map((note) => html("p", { dir: "auto" }, note)),
    topic(say("method_heading"), say(`about_${atlas.method}`)),
    has("lower") && topic(say("interval", { level }), say("about_intervals", { level })),
    !has("lower") && !has("se") && topic(say("precision"), say("about_no_precision")),
    has("rank") && topic(say("rank"), say("about_ranks")),
    marked("unreliable") && topic(say("unreliable"), say("about_unreliable", { limit: share(atlas.maxCv) })),
    marked("unsampled") && topic(say("unsampled"), say("about_unsampled")),
    marked("suppressed") && topic(say("suppressed"), say("about_suppressed", { limit: share(atlas.suppressCv) })),
    has("count") && topic(say("count"), say("about_count")),
    topic(say("colours"), classes.filter(Boolean).join(" ")),
  );
  const folded = (id, heading, ...body) => html("details", { id }, html("summary", {}, heading), ...body);
  const listed = (id, areas) =>
    areas.length > 0 &&
    folded(id, `${say(id)} (${number(areas.length)})`, html("p", {}, areas.flatMap((a, i) => [i > 0 && "; ", nameNode(a)])));
  show(
    byId("method-lists"),
    listed("unmapped", atlas.map ? estimatedAreas.filter((area) => !atlas.map.outlines[area]) : []),
    listed("unestimated", everyArea.slice(estimatedAreas.length)),
    atlas.technical.length > 0 &&
      folded("technical", say("technical"), atlas.technical.map((note) => html("p", { lang: "en" }, note))),
  );
  const date = new Date(`${atlas.date}T12:00`).toLocaleDateString(atlas.language, { dateStyle: "long" });
  show(
    byId("footer"),
    atlas.source && html("p", {}, say("labelled", { label: say("source"), value: atlas.source })),
    html("p", {}, say("made", { date, version: atlas.version })),
  );
}

function setUpSummary() {
  drawMethod();
  watch(["indicator", "year"], () => {
    byId("heading").textContent = currentTitle();
    drawWhole();
    drawEnds();
    drawLegend();
  });
  watch(["indicator", "year", "chosen"], drawDetail);
  document.querySelector(".summary").addEventListener("click", (event) => {
    if (areaOf(event) !== null) reveal(areaOf(event));
  });
}
