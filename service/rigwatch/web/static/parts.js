// The health of each part: a table of machines by parts, and the trend of the one that is pressed.

import { get, oneAtATime, path } from "./api.js";
import { replacePart } from "./commands.js";
import { drawCurves } from "./curves.js";
import { button, byId, element, keyedList, say, setAttribute, setText, show, steady } from "./dom.js";
import { createPlot } from "./plot.js";
import { plotChannels } from "./trends.js";
import { alarmWord, capitalised, day, isDated, joined, score } from "./words.js";

const RAISED_SCORE = 0.7; // worth a look, though no alarm yet
const LEAST_APART_MS = 2000; // a large farm's table is too much to ask for at every sample

const drawTrend = createPlot(byId("part-plot"));
let stream = null;
let points = new Map();
let isLive = false;
let table = null;
let chosen = null;
let drawn = { view: null, atMs: -Infinity };

const drawHeadings = keyedList(byId("part-headings"), String, (text) => ({
  node: element("th", "", capitalised(text)),
}));

function createCell({ asset, part }) {
  const [figure, word] = [element("strong"), element("small")];
  let current;
  const press = button(figure, () => choose({ asset, ...current }));
  press.append(" ", word);
  const node = element("td", "", press);
  node.dataset.heading = capitalised(part);
  return {
    node,
    update({ cell }) {
      current = cell;
      show(press, cell);
      if (!cell) return;
      const alarm = alarmWord(points.get(cell.point));
      const level = alarm ? "alarm" : cell.latest >= RAISED_SCORE ? "raised" : "ok";
      setText(figure, isLive ? score(cell.latest) : "?");
      say(word, isLive ? alarm : "");
      setAttribute(press, "data-state", isLive ? level : "unknown");
      setAttribute(press, "aria-pressed", chosen?.point === cell.point);
      const label = [asset, part, figure.textContent, word.textContent].filter(Boolean).join(", ");
      setAttribute(press, "aria-label", label);
    },
  };
}

const drawRows = keyedList(
  steady(byId("part-rows")),
  ({ asset }) => `${stream.name} ${table.parts} ${asset}`,
  ({ asset }) => {
    const cells = table.parts.map((part) => ({ part, ...createCell({ asset, part }) }));
    const energy = element("td", "energy");
    energy.dataset.heading = "Energy lost";
    const name = element("th", "", asset || stream.name);
    return {
      node: element("tr", "", name, ...cells.map(({ node }) => node), energy),
      update(row) {
        for (const { part, update } of cells) {
          update({ cell: row.cells.find((cell) => cell.part === part) });
        }
        setText(energy, row.energy?.text ?? "");
      },
    };
  },
);

function redraw() {
  const rows = table?.rows ?? [];
  const hasEnergy = rows.some(({ energy }) => energy);
  const last = hasEnergy ? [`Energy lost in ${table.days} days`] : [];
  drawHeadings(table ? ["Machine", ...table.parts, ...last] : []);
  const isAlarmed = ({ cells }) => cells.some(({ point }) => points.get(point)?.active);
  drawRows(rows.toSorted((a, b) => isAlarmed(b) - isAlarmed(a)));
  show(byId("parts"), stream?.parts);
  show(byId("part"), chosen);
  if (!chosen) return;
  const cell = rows.flatMap(({ cells }) => cells).find(({ point }) => point === chosen.point);
  const asOf = isDated(cell?.latest_at) && `last scored on ${day(cell.latest_at)}`;
  setText(byId("part-title"), joined(chosen.asset, capitalised(chosen.part)));
  setText(byId("part-about"), joined("Daily means, with what was expected as a dashed line", asOf));
  say(byId("part-alarm"), points.get(chosen.point)?.active ? points.get(chosen.point).sentence : "");
}

async function choose(cell) {
  chosen = cell && cell.point !== chosen?.point ? cell : null;
  drawn = { view: null, atMs: -Infinity };
  drawTrend(null);
  drawCurves([]);
  plotChannels(chosen?.channels ?? []);
  redraw();
  await refreshParts();
  if (chosen) byId("part").scrollIntoView({ block: "nearest" });
}

export function drawParts(selected, allPoints, isNowLive) {
  if (selected?.name !== stream?.name || !selected?.parts) [table, chosen] = [null, null];
  if (!table || !isNowLive) drawn.view = null;
  [stream, isLive] = [selected, isNowLive];
  const own = allPoints.filter((one) => one.stream === stream?.name);
  points = new Map(own.map((one) => [one.point, one]));
  redraw();
}

export const refreshParts = oneAtATime(async () => {
  if (!stream?.parts) return;
  const [{ name }, asked] = [stream, chosen];
  const view = JSON.stringify([name, stream.parts, asked?.point]);
  const isTooSoon = drawn.view && performance.now() - drawn.atMs < LEAST_APART_MS;
  if (view === drawn.view || isTooSoon) return;
  const route = path("streams", name, "health");
  const found = await Promise.all([
    get(route),
    asked && get(route, { asset: asked.asset, part: asked.part }),
  ]).catch((error) => error);
  if (name !== stream?.name || asked !== chosen) return;
  setText(byId("parts-caveat"), found instanceof Error ? `Not up to date: ${found.message}` : "");
  if (found.isRefusal) chosen = null; // a reload may have taken the part away
  if (found instanceof Error) return;
  drawn = { view, atMs: performance.now() };
  table = found[0];
  redraw();
  if (asked) {
    drawTrend(found[1].trend);
    drawCurves(found[1].curves);
  }
});

byId("part-close").addEventListener("click", () => choose(null));
byId("part-replaced").addEventListener("click", () => replacePart(stream.name, chosen));
