// A fleet in one stream: a tile for each turbine, the abnormal first.

import { button, byId, element, keyedList, say, setAttribute, setText, show, steady } from "./dom.js";
import { MOST_LARGE_TILES, naturally } from "./tiles.js";
import { isPlotted, plotAsset } from "./trends.js";
import { alarmWord, counted, score, stateLabel } from "./words.js";

const ORDER = ["alarm", "waiting", "ok"];

const drawAssets = keyedList(
  steady(byId("assets")),
  ({ name }) => name,
  ({ name }) => {
    const [word, about] = [element("strong"), element("span", "about")];
    const node = button(element("span", "name", name), () => plotAsset(name), "tile");
    node.append(" ", word, " ", about);
    return {
      node,
      update({ state, text, label }) {
        setText(word, label || (state === "waiting" ? "◌ Not scored" : stateLabel(state)));
        say(about, text);
        setAttribute(node, "data-state", state);
        setAttribute(node, "aria-pressed", isPlotted(name));
      },
    };
  },
);

export function drawFleet(stream, points, isLive) {
  const isLoud = ({ status }) => ["unacknowledged", "acknowledged"].includes(status);
  const standing = points
    .filter((point) => point.stream === stream?.name && alarmWord(point))
    .sort((a, b) => isLoud(b) - isLoud(a));
  const assets = Object.entries(stream?.assets ?? {}).map(([name, now]) => {
    const alarm = standing.find(({ channels }) => channels[0]?.startsWith(`${name}/`));
    const state = alarm ? "alarm" : now == null ? "waiting" : "ok";
    const text = alarm?.sentence ?? (now == null ? "" : `score ${score(now)}`);
    return { name, state, text, label: alarmWord(alarm) };
  });
  assets.sort((a, b) => ORDER.indexOf(a.state) - ORDER.indexOf(b.state) || naturally(a.name, b.name));
  drawAssets(isLive ? assets : assets.map(({ name }) => ({ name, state: "unknown", text: "" })));
  const alarmed = assets.filter(({ state }) => state === "alarm").length;
  setText(byId("fleet-count"), `${counted(assets.length, "turbine")}, ${alarmed} in alarm`);
  byId("assets").classList.toggle("compact", assets.length > MOST_LARGE_TILES);
  show(byId("fleet"), assets.length);
}
