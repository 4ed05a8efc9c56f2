// One tile for each stream, the abnormal first. The whole grid is one stop for the Tab key.

import {
  button,
  byId,
  element,
  keyedList,
  say,
  setAttribute,
  setText,
  show,
  steady,
} from "./dom.js";
import { select } from "./selection.js";
import { STATES, counted, modeBadge, shownState, stateLabel } from "./words.js";

export const MOST_LARGE_TILES = 12;
const URGENCY = Object.keys(STATES);
export const naturally = new Intl.Collator("en", { numeric: true }).compare;

const grid = steady(byId("tiles"));
const filter = byId("stream-filter");
let redraw = () => {};

function rank({ state, mode }) {
  const ofState = URGENCY.indexOf(state);
  return mode === "shadow" ? Math.min(ofState, URGENCY.indexOf("disarmed") + 0.5) : ofState;
}

export function mostUrgentFirst(streamsByName) {
  return Object.entries(streamsByName)
    .map(([name, stream]) => ({ ...stream, name, state: shownState(stream) }))
    .sort((a, b) => rank(a) - rank(b) || naturally(a.name, b.name));
}

const drawGrid = keyedList(
  grid,
  ({ stream }) => stream.name,
  ({ stream: { name } }) => {
    const [word, badge] = [element("strong"), element("span", "badge")];
    const node = button(element("span", "name", name), () => select(name), "tile");
    node.append(" ", word, " ", badge);
    node.title = name;
    return {
      node,
      update({ stream, state, isSelected, isTabStop }) {
        setText(word, stateLabel(state));
        say(badge, modeBadge(stream));
        setAttribute(node, "data-state", state);
        setAttribute(node, "aria-pressed", isSelected);
        setAttribute(node, "tabindex", isTabStop ? 0 : -1);
      },
    };
  },
);

export function drawTiles(streams, selected, isLive) {
  redraw = () => drawTiles(streams, selected, isLive);
  const words = filter.value.toLowerCase().split(/\s+/);
  const matching = streams.filter(({ name, state, mode }) =>
    words.every(
      (word) =>
        name.toLowerCase().includes(word) || state.startsWith(word) || mode.startsWith(word),
    ),
  );
  const tabStop = matching.includes(selected) ? selected : matching[0];
  drawGrid(
    matching.map((stream) => ({
      stream,
      state: isLive ? stream.state : "unknown",
      isSelected: stream === selected,
      isTabStop: stream === tabStop,
    })),
  );
  const total = counted(streams.length, "stream");
  setText(
    byId("stream-count"),
    matching.length < streams.length ? `${matching.length} of ${total}` : total,
  );
  grid.classList.toggle("compact", streams.length > MOST_LARGE_TILES);
  show(byId("streams"), streams.length !== 1);
}

filter.addEventListener("input", () => redraw());

grid.addEventListener("keydown", (event) => {
  const tiles = [...grid.children];
  const columns = getComputedStyle(grid).gridTemplateColumns.split(" ").length;
  const at = tiles.indexOf(event.target);
  const to = {
    ArrowLeft: at - 1,
    ArrowRight: at + 1,
    ArrowUp: at - columns,
    ArrowDown: at + columns,
    Home: 0,
    End: tiles.length - 1,
  }[event.key];
  if (to === undefined || event.altKey) return;
  event.preventDefault();
  tiles[to]?.focus();
});
