// Joins the parts: each overview redraws the page, and a lost link makes every state unknown.

import { drawAlarms } from "./alarms.js";
import { drawBanners } from "./banners.js";
import { refreshBlackBox, refreshVerdict } from "./black-box.js";
import { reload } from "./commands.js";
import { byId, setAttribute, setText, show } from "./dom.js";
import { drawFleet } from "./fleet.js";
import { followJournal, forgetJournal, refreshHistory } from "./history.js";
import { keepPolling } from "./link.js";
import { drawParts, refreshParts } from "./parts.js";
import { drawRuns, forgetRuns, refreshRuns } from "./runs.js";
import { followSelection, selectedOf } from "./selection.js";
import { drawStream } from "./stream.js";
import { drawTiles, mostUrgentFirst } from "./tiles.js";
import { followStream, refreshTrends } from "./trends.js";
import { clock, duration } from "./words.js";

let overview = null;
let isLive = false;

function draw() {
  if (!overview) return;
  const streams = mostUrgentFirst(overview.streams);
  const selected = selectedOf(streams);
  show(byId("main"), true);
  drawTiles(streams, selected, isLive);
  drawStream(selected, isLive);
  drawFleet(selected, overview.alarms, isLive);
  drawParts(selected, overview.alarms, isLive);
  if (isLive) drawBanners(overview, streams, selected);
  drawAlarms(overview.alarms, isLive);
  drawRuns(selected, overview);
  followStream(selected, overview.alarms);
}

function onOverview(latest) {
  [overview, isLive] = [latest, true];
  draw();
  followJournal(overview);
  setText(byId("instance"), overview.instance);
  setText(byId("version"), overview.version);
  setText(byId("link"), `Live ${clock(overview.at)}`);
  setAttribute(document.body, "data-link", "live");
  show(byId("lost"), false);
}

async function afterOverview() {
  await refreshTrends();
  await refreshParts();
  await refreshHistory();
  await refreshRuns();
  await refreshBlackBox();
  await refreshVerdict(overview.last_event);
}

function onLost(reason, silentS) {
  setAttribute(document.body, "data-link", "lost");
  show(byId("lost"), true);
  setText(byId("lost-reason"), reason);
  const age = silentS ? `Last heard ${duration(Math.max(silentS, 1))} ago. ` : "";
  setText(byId("lost-age"), `${age}Trying again.`);
  setText(byId("link"), "Not live");
  document.title = "NO CONNECTION · rigwatch";
  if (!isLive) return;
  isLive = false;
  forgetJournal();
  forgetRuns();
  draw();
}

// A plot's time axis sticks just below the top bar, whose height depends on the screen.
new ResizeObserver(([{ target }]) =>
  document.body.style.setProperty("--masthead", `${target.offsetHeight}px`),
).observe(document.querySelector(".masthead"));
byId("reload").addEventListener("click", reload);
followSelection(() => {
  draw();
  refreshTrends();
});
keepPolling({ onOverview, afterOverview, onLost });
