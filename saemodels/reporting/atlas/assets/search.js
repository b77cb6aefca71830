// The search box, which suggests areas and narrows the table.

const SUGGESTED = 8;
const searchBox = byId("search");

/** Text without case or accents, so that "pena" finds "Peña". */
const folded = (text) => text.normalize("NFKD").replace(/[\u0300-\u036f]/g, "").toLowerCase().trim();
const searchable = everyArea.map((area) => folded(`${nameOf(area)} ${atlas.codes[area]}`));

function matching(areas) {
  const parts = folded(state.query).split(/\s+/);
  return areas.filter((area) => parts.every((part) => searchable[area].includes(part)));
}

/** Whole names and codes first, then names that begin with the query. */
function suggestions() {
  const query = folded(state.query);
  const closeness = (area) => {
    const name = folded(atlas.names[area]);
    if (name === query || folded(atlas.codes[area]) === query) return 0;
    return name.startsWith(query) ? 1 : 2;
  };
  const scored = query ? matching(everyArea).map((area) => [closeness(area), area]) : [];
  return scored.sort((a, b) => a[0] - b[0]).slice(0, SUGGESTED).map(([, area]) => area);
}

function setUpSearch() {
  const list = byId("matches");
  let [offered, active] = [[], 0];

  function open(isOpen) {
    list.hidden = !isOpen;
    searchBox.setAttribute("aria-expanded", isOpen);
    if (isOpen && offered.length) searchBox.setAttribute("aria-activedescendant", `match-${active}`);
    else searchBox.removeAttribute("aria-activedescendant");
  }

  function draw() {
    const option = (area, i) => html(
      "li",
      { id: `match-${i}`, role: "option", "data-area": area, "aria-selected": i === active },
      html("span", {}, nameNode(area), hasNames && html("span", { class: "quiet" }, ` ${atlas.codes[area]}`)),
      html("strong", {}, written("estimate", area, amount)),
    );
    show(list, offered.length ? offered.map(option) : html("li", { class: "quiet" }, say("no_match")));
    open(folded(state.query) !== "");
  }

  function accept(area) {
    searchBox.value = "";
    offered = [];
    update({ query: "" });
    open(false);
    reveal(area);
    turnToChosen();
  }

  searchBox.addEventListener("input", () => {
    update({ query: searchBox.value });
    [offered, active] = [suggestions(), 0];
    draw();
  });
  searchBox.addEventListener("keydown", (event) => {
    const move = ARROWS[event.key]?.[1];
    if (!offered.length || event.isComposing) return;
    if (event.key === "Enter") accept(offered[active]);
    if (move) {
      active = (active + move + offered.length) % offered.length;
      draw();
      event.preventDefault();
    }
  });
  searchBox.addEventListener("focus", draw);
  searchBox.addEventListener("blur", () => open(false));
  // Keeping the focus in the box keeps the list open until the click arrives.
  list.addEventListener("mousedown", (event) => event.preventDefault());
  list.addEventListener("click", (event) => areaOf(event) !== null && accept(areaOf(event)));
}
