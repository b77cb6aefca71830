// Every area in order, with its interval: it shows how far the order can be trusted.

const chart = byId("chart");
const chartCursor = svg("g", { class: "cursor", fill: "none", stroke: "#000", "stroke-width": 2 });
let chartScale = null;

/** Round values to mark on an axis, and the decimals that they need. */
function ticks(low, high) {
  const rough = (high - low) / 5;
  const power = 10 ** Math.floor(Math.log10(rough));
  const step = power * [1, 2, 5, 10].find((times) => times * power >= rough * 0.999);
  const first = Math.ceil(low / step);
  const values = Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step + 0);
  const digits = -Math.floor(Math.log10(step * (indicator().percent ? 100 : 1)) + 1e-9);
  return { values, digits: clamp(digits, 0, 20) };
}

function drawChart() {
  const order = [...view().ascending].reverse();
  byId("chart-frame").hidden = !order.length;
  if (!order.length) return;
  const [width, height] = [byId("chart-frame").clientWidth, atlas.map ? 210 : 380];
  const [low, high] = indicator().range;
  const axis = ticks(low, high);
  const labels = axis.values.map((value) => amount(value, { ...indicator(), suffix: "" }, axis.digits));
  const left = 12 + 7 * Math.max(...labels.map((label) => label.length));
  const step = (width - left - 4) / order.length;
  const x = (place) => left + (place + 0.5) * step;
  const y = (value) => 10 + ((height - 40) * (high - clamp(value, low, high))) / (high - low);
  chartScale = { order, x, y, left, step };

  const radius = clamp(step / 2.4, 1.6, 5);
  const dots = Array(indicator().breaks.length + 1).fill("");
  let [bars, beyond] = ["", ""];
  order.forEach((area, place) => {
    const estimate = cell("estimate", area);
    bars += intervalPath(area, place);
    if (estimate > high || estimate < low) {
      const up = estimate > high ? -1 : 1;
      beyond += `M${x(place) - 4} ${y(estimate)}l4 ${8 * up}l4 ${-8 * up}z`;
    } else {
      dots[classOf(area)] += MARKS.unsampled(x(place), y(estimate), radius);
    }
  });
  const rule = (value, look) => svg("path", { d: `M${left} ${y(value)}H${width}`, ...look });
  const whole = view().whole?.kind === "sum" ? null : view().whole;
  chart.setAttribute("viewBox", `0 0 ${width} ${height}`);
  show(
    chart,
    axis.values.map((value) => rule(value, { stroke: "#e4e8ec" })),
    axis.values.map((value, i) => svg("text", { x: left - 6, y: y(value) + 4, "text-anchor": "end" }, labels[i])),
    svg("path", { d: bars, stroke: "#aab4be", "stroke-width": Math.min(step * 0.6, 2) }),
    svg("path", { d: dots.join(""), stroke: "#55616d", "stroke-width": 1.2 }),
    dots.map((d, group) => svg("path", { d, fill: classColour(group) })),
    svg("path", { d: beyond, fill: "#1b2530" }),
    whole && [
      rule(whole.estimate, { stroke: "#1b2530", "stroke-dasharray": "5 4" }),
      svg("text", { class: "whole-label", x: width - 2, y: y(whole.estimate) - 6, "text-anchor": "end" }, say(`whole_${whole.kind}`)),
    ],
    svg("text", { x: left, y: height - 6 }, `\u2190 ${say("highest")}`),
    svg("text", { x: width, y: height - 6, "text-anchor": "end" }, `${say("lowest")} \u2192`),
    chartCursor,
  );
  const hints = [bars && say("chart_hint", { level }), beyond && say("chart_beyond")];
  byId("chart-hint").textContent = hints.filter(Boolean).join(" ");
  drawChartCursor();
}

function intervalPath(area, place) {
  const [lower, upper] = [cell("lower", area), cell("upper", area)];
  const { x, y } = chartScale;
  return lower === null || upper === null ? "" : `M${x(place)} ${y(lower)}V${y(upper)}`;
}

function drawChartCursor() {
  if (!chartScale) return;
  const { order, x, y } = chartScale;
  const shown = [state.chosen, state.hovered].filter((area) => order.includes(area));
  show(chartCursor, shown.map((area) => {
    const place = order.indexOf(area);
    const ring = MARKS.unsampled(x(place), y(cell("estimate", area)), 6);
    return svg("path", { d: intervalPath(area, place) + ring });
  }));
}

function chartArea(event) {
  const { order, left, step } = chartScale;
  const place = Math.floor((event.clientX - chart.getBoundingClientRect().left - left) / step);
  return order[clamp(place, 0, order.length - 1)];
}

function setUpChart() {
  watch(["indicator", "year"], drawChart);
  watch(["chosen", "hovered"], drawChartCursor);
  chart.addEventListener("pointermove", (event) => hover(chartArea(event), event));
  chart.addEventListener("pointerleave", () => hover(null));
  chart.addEventListener("click", (event) => update({ chosen: chartArea(event) }));
  chart.addEventListener("keydown", (event) => {
    const move = ARROWS[event.key]?.[0];
    if (!move) return;
    const { order } = chartScale;
    update({ chosen: order[clamp(order.indexOf(state.chosen) + move, 0, order.length - 1)] });
    event.preventDefault();
  });
  addEventListener("resize", drawChart);
}
