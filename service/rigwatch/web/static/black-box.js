// The samples and scores around one event. It opens in the page, so that it never hides a stop.

import { get, getText, oneAtATime, path } from "./api.js";
import { mark, save } from "./commands.js";
import { byId, say, setText, show } from "./dom.js";
import { createPlot } from "./plot.js";
import { evidence, joined, moment } from "./words.js";

const FIRST_RETRY_S = 1;
const LONGEST_RETRY_S = 30;
const VERDICTS = ["false", "real"];
const UNFINISHED = "What came after the event is still being recorded, or rigwatch was shut down too soon.";

const panel = byId("black-box");
const drawPlot = createPlot(byId("black-box-plot"), (isZoomed) => {
  opened.isZoomed = isZoomed;
  drawInFull();
});
let opened = null; // {event, opener, dueMs, retryS, isDrawn, box, marks, isZoomed, isFull}

export function openBlackBox(event, opener) {
  opened = { event, opener, dueMs: 0, retryS: FIRST_RETRY_S, isDrawn: false };
  setText(
    byId("black-box-about"),
    joined(event.stream, event.point, moment(event.at), evidence(event)),
  );
  say(byId("black-box-caveat"), "Loading");
  say(byId("black-box-verdict"), "");
  byId("black-box-csv").disabled = true;
  for (const verdict of VERDICTS) show(byId(`black-box-${verdict}`), event.channels?.length);
  drawPlot(null);
  show(panel, true);
  panel.focus();
  refreshBlackBox();
}

/** Keeps asking until it has the whole box, whose end is written some time after its trip. */
export const refreshBlackBox = oneAtATime(async () => {
  const wanted = opened;
  if (!wanted || performance.now() < wanted.dueMs) return;
  const box = await get(path("black-boxes", wanted.event.black_box)).catch((error) => error);
  if (wanted !== opened) return;
  wanted.dueMs = box.complete ? Infinity : performance.now() + wanted.retryS * 1000;
  wanted.retryS = Math.min(1.3 * wanted.retryS, LONGEST_RETRY_S);
  if (box instanceof Error) {
    say(byId("black-box-caveat"), box.message);
    return;
  }
  say(byId("black-box-caveat"), box.complete ? "" : UNFINISHED);
  byId("black-box-csv").disabled = false;
  const { start, action, channels } = box.alarm;
  const trip = { timeS: start, word: action === "stop" ? "Trip" : "Alarm" };
  const marks = { blamed: channels, trip, countsFromTrip: true };
  Object.assign(wanted, { box, marks, isFull: false });
  drawPlot(box, marks);
  drawInFull();
  if (!wanted.isDrawn && document.activeElement === panel) panel.scrollIntoView();
  wanted.isDrawn = true;
});

/** A run's clock can give an id again, so only a verdict before its next use is on this event. */
export const refreshVerdict = oneAtATime(async (lastEvent) => {
  const wanted = opened;
  if (!wanted?.event.channels?.length || wanted.lastEvent === lastEvent) return;
  const { stream, id, seq, at } = wanted.event;
  const events = await get("events", { stream, alarm: id, since: at, limit: 1000 }).catch(() => null);
  if (!events || wanted !== opened) return;
  wanted.lastEvent = lastEvent;
  const later = events.filter((event) => event.seq > seq).reverse();
  const reused = later.findIndex(({ state }) => state === "raised");
  const marked = (reused < 0 ? later : later.slice(0, reused)).findLast(({ verdict }) => verdict);
  say(byId("black-box-verdict"), marked ? `Marked ${marked.verdict}` : "No verdict");
});

/** The box's plot is thinned, so zooming in takes every sample from its file. */
async function drawInFull() {
  const wanted = opened;
  if (wanted.isFull || !wanted.isZoomed) return;
  wanted.isFull = true;
  const { box, marks } = wanted;
  const text = await getText(path("black-boxes", `${wanted.event.black_box}.csv`)).catch(() => "");
  if (wanted !== opened || wanted.box !== box) return;
  const rows = [];
  for (const line of text.trimEnd().split("\n").slice(1)) {
    const row = line.split(",").map((cell) => (cell ? Number(cell) : null));
    while (rows.length && rows.at(-1)[0] > row[0]) rows.pop(); // a plot's time must ascend
    if (row[0] >= box.times[0]) rows.push(row);
  }
  const column = (at) => rows.map((row) => row[at]);
  const signals = box.signals.map(({ name, unit }) => ({
    name,
    unit,
    high: column(1 + box.channels.indexOf(name)),
  }));
  wanted.isFull = rows.length > 0;
  if (rows.length) drawPlot({ ...box, times: column(0), signals }, marks);
}

function close() {
  show(panel, false);
  opened.opener.focus();
  opened = null;
}

for (const verdict of VERDICTS) {
  byId(`black-box-${verdict}`).addEventListener("click", () =>
    mark(opened.event.stream, opened.event.id, verdict),
  );
}
byId("black-box-close").addEventListener("click", close);
panel.addEventListener("keydown", ({ key }) => key === "Escape" && close());
byId("black-box-csv").addEventListener("click", () => {
  const fileName = `${opened.event.black_box}.csv`;
  save(path("black-boxes", fileName), {}, fileName);
});
