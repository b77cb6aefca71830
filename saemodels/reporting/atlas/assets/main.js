// The choice of indicator and year, printing, and the start.

function setUpChoices() {
  const options = (labels) => labels.map((label, value) => html("option", { value }, label));
  show(byId("indicator"), options(atlas.indicators.map((each) => each.label)));
  show(byId("year"), options(atlas.years));
  byId("indicator-field").hidden = atlas.indicators.length < 2;
  byId("year-field").hidden = atlas.years.length < 2;
  byId("indicator").addEventListener("change", (event) => {
    const chosen = Number(event.target.value);
    const { views } = atlas.indicators[chosen];
    update({ indicator: chosen, year: views[state.year] ? state.year : views.findLastIndex(Boolean) });
  });
  byId("year").addEventListener("change", (event) => update({ year: Number(event.target.value) }));
  watch(["indicator", "year"], () => {
    for (const option of byId("year").options) option.disabled = !indicator().views[option.value];
    byId("year").value = state.year;
  });
}

/** Paper has no pages to turn and nothing to unfold. */
function setUpPrinting() {
  for (const [event, printing] of [["beforeprint", true], ["afterprint", false]]) {
    addEventListener(event, () => {
      listing.whole = printing;
      drawTable();
      for (const id of ["unmapped", "unestimated", "technical"]) byId(id)?.toggleAttribute("open", printing);
    });
  }
}

state.year = indicator().views.findLastIndex(Boolean);
byId("subtitle").textContent = say(estimatedAreas.length === 1 ? "subtitle_one" : "subtitle", {
  areas: number(estimatedAreas.length),
});
setUpChoices();
setUpSummary();
setUpMap();
setUpChart();
setUpTable();
setUpSearch();
setUpPrinting();
addEventListener("scroll", () => hover(null), { passive: true });
for (const { listener } of listeners) listener();
