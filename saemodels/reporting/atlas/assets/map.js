// The map: colours, marks, zoom, and the pointer and the keyboard.

const map = byId("map");
const camera = { x: 0, y: 0, zoom: 1 };
const MOST_ZOOM = 200;
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const mappedAreas = everyArea.filter((area) => atlas.map?.outlines[area]);
const outlineOf = (area) => atlas.map?.outlines[area];
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

/** The length on the map of one pixel of the screen. */
const pixel = () => 1 / (map.getScreenCTM()?.a || 1);

function colourAreas() {
  for (const path of byId("areas").children) {
    const group = classOf(path.dataset.area);
    path.setAttribute("fill", group < 0 ? "url(#hatch)" : classColour(group));
    path.classList.toggle("dark", isDark(path.dataset.area));
  }
  drawMarks();
}

/** A mark never takes more than a part of its area, whose colour must stay visible. */
function drawMarks() {
  const unit = pixel();
  const inks = { light: "", dark: "" };
  const radii = [];
  for (const area of marksSwitch.checked ? mappedAreas : []) {
    const { at, room } = outlineOf(area);
    const radius = Math.min(4.5 * unit, 0.5 * room);
    for (const kind of marksOf(area)) {
      inks[isDark(area) ? "dark" : "light"] += MARKS[kind](...at, radius);
      radii.push(radius);
    }
  }
  const typical = radii.sort((a, b) => a - b)[radii.length >> 1] ?? 0;
  byId("marks").setAttribute("stroke-width", 0.32 * typical);
  for (const ink in inks) map.querySelector(`.on-${ink}`).setAttribute("d", inks[ink]);
}

function drawOutline(id, area) {
  for (const path of byId(id).children) path.setAttribute("d", outlineOf(area)?.path ?? "");
}

function look(x = camera.x, y = camera.y, zoom = camera.zoom) {
  const [width, height] = atlas.map.size;
  const rescaled = zoom !== camera.zoom || zoom === 1;
  camera.zoom = clamp(zoom, 1, MOST_ZOOM);
  const [w, h] = [width, height].map((side) => (1.02 * side) / camera.zoom);
  camera.x = camera.zoom === 1 ? width / 2 : clamp(x, 0, width);
  camera.y = camera.zoom === 1 ? height / 2 : clamp(y, 0, height);
  map.setAttribute("viewBox", `${camera.x - w / 2} ${camera.y - h / 2} ${w} ${h}`);
  if (rescaled) rescale();
}

function rescale() {
  map.classList.toggle("zoomed", camera.zoom > 1);
  byId("zoom-out").disabled = byId("zoom-reset").disabled = camera.zoom === 1;
  byId("areas").style.setProperty("--pixel", `${pixel()}px`);
  byId("hatch").setAttribute("patternTransform", `rotate(45) scale(${pixel()})`);
  drawMarks();
}

/** Zoom, and keep a point of the map where it is on the screen. */
function zoomBy(factor, [x, y] = outlineOf(state.chosen)?.at ?? [camera.x, camera.y]) {
  const zoom = clamp(camera.zoom * factor, 1, MOST_ZOOM);
  const kept = camera.zoom / zoom;
  look(x + (camera.x - x) * kept, y + (camera.y - y) * kept, zoom);
}

function onMap({ clientX, clientY }) {
  const point = new DOMPoint(clientX, clientY).matrixTransform(map.getScreenCTM().inverse());
  return [point.x, point.y];
}

/** Bring an area into the frame, and with `enlarge` make it big enough to see. */
function bringIntoView(area, enlarge) {
  if (!outlineOf(area)) return;
  const { at, box } = outlineOf(area);
  const pixels = Math.max(box[2] - box[0], box[3] - box[1], 1) / pixel();
  const frame = map.viewBox.baseVal;
  const outside = Math.abs(at[0] - camera.x) > frame.width / 2 || Math.abs(at[1] - camera.y) > frame.height / 2;
  const illSized = pixels < 20 || (camera.zoom > 1 && pixels > map.clientHeight);
  if (enlarge && illSized) look(...at, (camera.zoom * 50) / pixels);
  else if (outside) look(...at);
}

/** The nearest area in a direction, where a step to the side counts more than one ahead. */
function nextArea([dx, dy]) {
  const from = outlineOf(state.chosen)?.at;
  let [best, least] = [state.chosen, Infinity];
  for (const area of mappedAreas) {
    const [x, y] = outlineOf(area).at.map((value, i) => value - (from ?? [camera.x, camera.y])[i]);
    const [ahead, aside] = [x * dx + y * dy, Math.abs(x * dy - y * dx)];
    const cost = from ? (ahead > 0 ? ahead + 2 * aside : Infinity) : Math.hypot(x, y);
    if (cost < least) [best, least] = [area, cost];
  }
  return best;
}

function onMapKey(event) {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key in ARROWS) update({ chosen: nextArea(ARROWS[event.key]) });
  else if (event.key === "+" || event.key === "=") zoomBy(2);
  else if (event.key === "-") zoomBy(0.5);
  else if (event.key === "Escape") update({ chosen: null });
  else return;
  event.preventDefault();
}

/** One pointer drags the map and two pinch it. One that stays put chooses an area. */
function followPointers() {
  const pressed = new Map();
  let travelled = 0;
  const apart = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);
  map.addEventListener("pointerdown", (event) => {
    if (!pressed.size) travelled = 0;
    if (event.button === 0) pressed.set(event.pointerId, event);
  });
  map.addEventListener("pointermove", (event) => {
    const before = pressed.get(event.pointerId);
    if (!before) return hover(areaOf(event), event);
    pressed.set(event.pointerId, event);
    travelled += apart(event, before);
    const other = [...pressed.values()].find((each) => each !== event);
    if (other) {
      zoomBy(apart(event, other) / (apart(before, other) || 1), onMap(other));
    } else if (camera.zoom > 1) {
      const [from, to] = [onMap(before), onMap(event)];
      look(camera.x + from[0] - to[0], camera.y + from[1] - to[1]);
      hover(null);
    }
  });
  for (const ending of ["pointerup", "pointercancel"]) {
    addEventListener(ending, (event) => pressed.delete(event.pointerId));
  }
  map.addEventListener("pointerleave", () => hover(null));
  map.addEventListener("click", (event) => {
    if (travelled > 8) return;
    update({ chosen: areaOf(event) });
    if (state.chosen !== null && !besideDetail()) byId("detail").scrollIntoView({ block: "nearest" });
  });
  map.addEventListener("dblclick", (event) => zoomBy(2, onMap(event)));
  // The bare wheel scrolls the page. A pinch on a touchpad arrives as the wheel with Ctrl.
  map.addEventListener("wheel", (event) => {
    if (!event.ctrlKey && !event.metaKey) return;
    event.preventDefault();
    zoomBy(Math.exp(-clamp(event.deltaY, -40, 40) / 100), onMap(event));
  }, { passive: false });
}

const besideDetail = () => getComputedStyle(byId("explore")).display === "grid";

/** Choose an area from elsewhere on the page, and show where it is. */
function reveal(area) {
  update({ chosen: area });
  bringIntoView(area, true);
  byId(outlineOf(area) ? "map-frame" : "detail").scrollIntoView({ block: "center" });
}

function setUpMap() {
  byId("explore").classList.toggle("mapless", !atlas.map);
  if (!atlas.map) return byId("map-frame").remove();
  const [width, height] = atlas.map.size;
  map.style.aspectRatio = `${width} / ${height}`;
  byId("explore").classList.toggle("wide", width > 2.2 * height);
  // Small areas are drawn last, so that an area which overlaps them cannot hide them.
  const bySize = [...mappedAreas].sort((a, b) => outlineOf(b).room - outlineOf(a).room);
  for (const area of bySize) {
    const { path, room } = outlineOf(area);
    byId("areas").append(svg("path", { d: path, "data-area": area, style: `--widest: ${room / 14}px` }));
  }
  watch(["indicator", "year"], colourAreas);
  watch(["hovered"], () => drawOutline("hovered", state.hovered));
  watch(["chosen"], () => {
    drawOutline("chosen", state.chosen);
    bringIntoView(state.chosen, false);
  });
  followPointers();
  map.addEventListener("keydown", onMapKey);
  marksSwitch.addEventListener("change", drawMarks);
  byId("zoom-in").addEventListener("click", () => zoomBy(2));
  byId("zoom-out").addEventListener("click", () => zoomBy(0.5));
  byId("zoom-reset").addEventListener("click", () => look(0, 0, 1));
  look();
  new ResizeObserver(rescale).observe(byId("map-frame"));
}
