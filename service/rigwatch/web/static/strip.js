// One strip of a plot: a score against its threshold, a channel, or the times when something held.

import { element, say, setAttribute, setText } from "./dom.js";
import { bucketAt, holes, runs, scoreHeight } from "./geometry.js";
import { number, score } from "./words.js";

const SIZE = 1000; // of a strip's view box, which is stretched to fit
const LEAST_TOP_SCORE = 10;
const LEAST_LABELLED_PIXELS = 80;

export const percent = (fraction) => `${(100 * fraction).toFixed(2)}%`;
export const point = (x, y) => `${(SIZE * x).toFixed(1)} ${(SIZE * (1 - y)).toFixed(1)}`;
const present = (values) => values.filter((value) => value != null);

export function shape(tag, className) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  node.setAttribute("class", className);
  return node;
}

export function stretchedSvg() {
  const svg = shape("svg", "");
  svg.setAttribute("viewBox", `0 0 ${SIZE} ${SIZE}`);
  svg.setAttribute("preserveAspectRatio", "none");
  svg.setAttribute("role", "img");
  return svg;
}

function line({ times, high }, x, y) {
  const places = (run) => run.map((at) => point(x(times[at]), y(high[at])));
  return runs(times, high)
    .map((run) => `M${places(run).join("L")}h0`)
    .join("");
}

/** The outline of each run: along the highs, and back along the lows. */
function outline({ times, low, high }, x, y) {
  const trace = (indices, values) => indices.map((at) => point(x(times[at]), y(values[at])));
  return runs(times, high)
    .map((run) => `M${[...trace(run, high), ...trace([...run].reverse(), low)].join("L")}Z`)
    .join("");
}

function scaleOf({ isScore, low, high, expected }) {
  const also = present(expected?.high ?? []);
  const [least, most] = [Math.min(...present(low), ...also), Math.max(...present(high), ...also)];
  if (isScore) {
    const top = Math.max(most, LEAST_TOP_SCORE);
    return { y: (value) => scoreHeight(value, top), labels: [number(top, 3), "0"], most };
  }
  if (least > most) return { labels: ["", ""] };
  if (least === most) return { y: () => 0.5, labels: [number(most), number(most)], digits: 6 };
  // Enough digits to tell the ends apart, however large the offset.
  const offsetDecades = Math.log10(Math.max(-least, most) / (most - least));
  const digits = Math.min(Math.max(Math.ceil(offsetDecades) + 2, 3), 9);
  const labels = [number(most, digits), number(least, digits)];
  return { y: (value) => (value - least) / (most - least), labels, digits };
}

function reading({ isScore, times, low, high, unit }, timeS, digits) {
  const at = bucketAt(times, timeS);
  if (isScore) return score(high[at]);
  return high[at] == null ? "no data" : `${number((low[at] + high[at]) / 2, digits)} ${unit ?? ""}`;
}

function createBand({ name }) {
  const area = element("div", "area");
  const update = ({ spans, frame: { x, span } }) =>
    area.replaceChildren(
      ...spans
        .filter(([from, to]) => to >= span[0] && from <= span[1])
        .map(([from, to]) => {
          const bar = element("i");
          Object.assign(bar.style, { left: percent(x(from)), width: percent(x(to) - x(from)) });
          return bar;
        }),
    );
  return { node: element("div", "strip band", element("div", "label", name), area), update };
}

export function createStrip({ name, isScore, spans }) {
  if (spans) return createBand({ name });
  const paths = ["grid", "trace", "over", "expected"].map((kind) => shape("path", kind));
  const [[grid, trace, over, expectedLine], svg] = [paths, stretchedSvg()];
  svg.append(...paths);
  const [value, tag, gaps] = [
    element("span", "value"),
    element("span", "tag"),
    element("div", "gaps"),
  ];
  const [top, bottom] = [element("span"), element("span")];
  const area = element("div", "area", gaps, svg);
  if (isScore) {
    const threshold = element("div", "threshold", element("span", "", "threshold 1"));
    threshold.style.bottom = percent(scoreHeight(1));
    area.append(threshold);
  }
  const label = element("div", "label", element("strong", "", name), tag, value);
  label.title = name;
  const node = element(
    "div",
    `strip ${isScore ? "score" : "signal"}`,
    label,
    area,
    element("div", "range", top, bottom),
  );

  function update(strip) {
    const { times, high, blame, expected, frame } = strip;
    const { y, labels, digits, most } = scaleOf(strip);
    setAttribute(grid, "d", frame.ticks.map((at) => `M${point(frame.x(at), 0)}V0`).join(""));
    setAttribute(trace, "d", outline(strip, frame.x, y));
    setAttribute(expectedLine, "d", expected ? line(expected, frame.x, y) : "");
    if (isScore) {
      const above = high.map((peak) => (peak >= 1 ? peak : null));
      setAttribute(over, "d", outline({ times, high: above, low: above.map(() => 1) }, frame.x, y));
    }
    gaps.replaceChildren(
      ...holes(times, high, frame.span).map(([from, to]) => {
        const width = frame.x(to) - frame.x(from);
        const isWide = width * frame.pixels > LEAST_LABELLED_PIXELS;
        const gap = element("span", "", isWide ? (isScore ? "not scored" : "no data") : "");
        Object.assign(gap.style, { left: percent(frame.x(from)), width: percent(width) });
        return gap;
      }),
    );
    setText(top, labels[0]);
    setText(bottom, labels[1]);
    const atS = frame.cursorS ?? frame.span[1];
    const due = expected?.high[bucketAt(expected.times, atS)];
    const beside = due == null ? "" : `, expected ${number(due, digits)}`;
    setText(value, reading(strip, atS, digits).trimEnd() + beside);
    say(tag, blame >= 0 ? `blame ${blame + 1}` : "");
    node.classList.toggle("blamed", blame >= 0);
    const extent = isScore ? `peak ${score(most)}` : `from ${labels[1]} to ${labels[0]}`;
    setAttribute(
      svg,
      "aria-label",
      `${name}: ${present(high).length ? extent : "nothing to plot"}`,
    );
  }
  return { node, update };
}
