// The live plot of the selected stream, and the choice of its channels.

import { get, oneAtATime, path } from "./api.js";
import { byId, element, keyedList, setText, show } from "./dom.js";
import { createPlot } from "./plot.js";

const POINTS = 300;
const MOST_CHANNELS = 12;
const ZOOMED_POINTS = 2000;
const TIMEOUT_S = 3;

const drawPlot = createPlot(byId("live-plot"), (isZoomed) => {
  zoomed = isZoomed ? { hasDetail: false } : null;
  drawCaveat();
  refreshTrends();
});
let zoomed = null; // it then stands still, once it has its finer points
let stream;
let chosen = []; // none: the service chooses
let plotted = [];
let known = [];
let isStale = false;
let failure = "";

const drawPicker = keyedList(byId("channel-list"), String, (name) => {
  const box = Object.assign(element("input"), { type: "checkbox" });
  const ticked = () => (chosen.length ? chosen : plotted);
  box.addEventListener("change", () => {
    if (zoomed) zoomed.hasDetail = false;
    chosen = box.checked
      ? [...ticked(), name].slice(-MOST_CHANNELS)
      : ticked().filter((other) => other !== name);
  });
  return {
    node: element("label", "check", box, name),
    update: () => (box.checked = ticked().includes(name)),
  };
});

const picker = byId("channel-picker");
addEventListener("pointerdown", ({ target }) => (picker.open &&= picker.contains(target)));
picker.addEventListener("keydown", ({ key }) => (picker.open &&= key !== "Escape"));

function drawCaveat() {
  const why = failure || (isStale && "these are the last samples that came");
  const caveat = why || (zoomed && "paused while zoomed. All goes back to live");
  setText(byId("trends-caveat"), caveat ? `Not live: ${caveat}` : "");
  byId("live-plot").classList.toggle("old", Boolean(why));
}

export function followStream(selected, points) {
  if (selected?.name !== stream?.name) {
    [chosen, failure, zoomed] = [[], "", null];
    drawPlot(null);
    show(picker, false);
  }
  stream = selected;
  isStale = points.some(
    (one) => one.stream === stream?.name && one.point === "stale" && one.active,
  );
  show(byId("trends"), stream);
  drawCaveat();
}

/** With none, it goes back to the service's choice. */
export function plotChannels(names) {
  chosen = names.slice(0, MOST_CHANNELS);
  if (zoomed) zoomed.hasDetail = false;
  return refreshTrends();
}

/** Plots one turbine of a fleet, or goes back to the service's choice. */
export async function plotAsset(asset) {
  const own = known.filter((name) => name.startsWith(`${asset}/`));
  const blamed = stream.alarms.flatMap(({ channels }) => channels.slice(0, 1));
  const first = own.filter((name) => blamed.includes(name));
  await plotChannels(isPlotted(asset) ? [] : [...new Set([...first, ...own])]);
  if (chosen.length) byId("trends").scrollIntoView({ block: "nearest" });
}

export const isPlotted = (asset) =>
  chosen.length > 0 && chosen.every((name) => name.startsWith(`${asset}/`));

export const refreshTrends = oneAtATime(async () => {
  if (!stream || zoomed?.hasDetail) return;
  const [{ name }, askedWhen] = [stream, zoomed];
  const query = { points: zoomed ? ZOOMED_POINTS : POINTS, channels: chosen };
  const plot = await get(path("streams", name, "signals"), query, TIMEOUT_S).catch(
    (error) => error,
  );
  if (name !== stream?.name) return;
  failure = plot instanceof Error ? plot.message : "";
  drawCaveat();
  if (plot.isRefusal) chosen = []; // a reload may have taken a chosen channel away
  if (failure) return;
  if (askedWhen) askedWhen.hasDetail = true;
  known = plot.channels;

  const { stop, alarms } = stream;
  const blamed = (stop ?? alarms.find(({ action }) => action !== "notice"))?.channels;
  drawPlot(plot, { blamed, trip: stop && { timeS: stop.time, word: "Trip" } });
  plotted = plot.signals.map((signal) => signal.name);
  drawPicker(plot.channels);
  show(picker, plot.channels.length > 1);
});
