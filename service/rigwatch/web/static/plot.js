// Strip charts on one time axis: a strip for each detector's score, then one for each channel.

import { element, keyedList, show } from "./dom.js";
import { inView, ticks, usualStep } from "./geometry.js";
import { createStrip, percent } from "./strip.js";
import { clock, day, isDated, midnight, sampleTime } from "./words.js";
import { createZoom } from "./zoom.js";

const PIXELS_A_TICK = 90;
const MOST_POINTS = 1200;
const FEWEST_STEPS = 8;
const TIME_UNITS = [
  ["d", 86400],
  ["h", 3600],
  ["min", 60],
];

function axisOf(span, pixels, zeroS) {
  const most = Math.max(pixels / PIXELS_A_TICK, 3);
  const lengthS = span[1] - span[0];
  if (isDated(span[0]) && (zeroS == null || lengthS > 600)) {
    const long = (at) => `${day(at).slice(5)} ${clock(at).slice(0, 5)}`;
    const fine = (at) => clock(Math.floor(at + 1e-5)) + ((at + 1e-5) % 1).toFixed(3).slice(1);
    return {
      ticks: ticks(span, most, { onClock: lengthS > most, originS: midnight(span[0]) }),
      label: lengthS > most * 86400 ? day : lengthS > 86400 ? long : lengthS > most ? clock : fine,
    };
  }
  const originS = zeroS ?? 0;
  const [unit, unitS] = TIME_UNITS.find(([, size]) => lengthS > 10 * size) ?? ["s", 1];
  const inUnits = span.map((at) => (at - originS) / unitS);
  const label = (at) =>
    `${zeroS != null && at > zeroS ? "+" : ""}${Number(((at - originS) / unitS).toFixed(5))} ${unit}`;
  const marks = ticks(inUnits, most, { onClock: false, originS: 0 });
  return { ticks: marks.map((at) => originS + at * unitS), label };
}

function stripsOf(plot, { blamed = [], bands = {} }, span) {
  const series = (times, low, high) => inView({ times, low, high }, span, MOST_POINTS);
  return [
    ...Object.entries(bands)
      .filter(([, spans]) => spans.length)
      .map(([name, spans]) => ({ name, spans })),
    ...Object.entries(plot.scores).map(([name, peaks]) => {
      const { times, high } = series(plot.score_times ?? plot.times, peaks, peaks);
      return { name, isScore: true, times, low: high, high };
    }),
    ...plot.signals.map(({ name, unit, low, high, expected, expected_times: times }) => ({
      name,
      unit,
      expected: expected && series(times ?? plot.times, expected, expected),
      isScore: false,
      blame: blamed.indexOf(name),
      ...series(plot.times, low ?? high, high),
    })),
  ];
}

/**
 * Returns `draw(plot, {blamed, trip, countsFromTrip, bands})`, for a plot as the API gives it, or
 * null. `trip` is `{timeS, word}`. `onZoom` is told whenever it zooms in from the whole, or back.
 */
export function createPlot(container, onZoom = () => {}) {
  const [strips, axis, empty] = [
    element("div"),
    element("div", "axis"),
    element("p", "empty", "No samples yet"),
  ];
  const [tripWord, cursorTime] = [element("span"), element("span")];
  const [tripLine, cursor] = [
    element("div", "trip", tripWord),
    element("div", "cursor", cursorTime),
  ];
  const overlay = element("div", "overlay", tripLine, cursor);
  const zoom = createZoom(overlay, () => {
    redraw();
    if (wasZoomed !== zoom.isZoomed()) onZoom((wasZoomed = zoom.isZoomed()));
  });
  // The head stays in view while a tall plot scrolls past.
  const head = element("div", "chart-head", zoom.controls, axis);
  const chart = element("div", "chart", head, element("div", "strips", strips, overlay));
  const drawStrips = keyedList(strips, ({ isScore, name }) => `${isScore}:${name}`, createStrip);
  let wasZoomed = false;
  let cached = {}; // so that the cursor does not go through every sample again
  let pointedAt = null; // as a fraction of the width
  let redraw = () => {};
  axis.setAttribute("aria-hidden", true);
  container.append(empty, chart);

  function draw(plot, marks = {}) {
    redraw = () => draw(plot, marks);
    const { trip, countsFromTrip } = marks;
    if (!plot) {
      zoom.reset();
      wasZoomed = false;
    }
    show(chart, plot?.times.length);
    show(empty, plot && !plot.times.length);
    if (!plot?.times.length) return;

    const stepS = cached.plot === plot ? cached.stepS : usualStep(plot.times.slice(0, MOST_POINTS));
    const whole = [plot.times[0], plot.times.at(-1)];
    const span = zoom.within(whole, { leastS: FEWEST_STEPS * stepS, centreS: trip?.timeS });
    if (cached.plot !== plot || String(cached.span) !== String(span)) {
      cached = { plot, span, stepS, strips: stripsOf(plot, marks, span) };
    }
    const x = (timeS) => Math.min(Math.max((timeS - span[0]) / (span[1] - span[0] || 1), 0), 1);
    // A bucket's time may be a little before the last sample in it.
    const hasTrip = trip?.timeS >= span[0] && trip.timeS <= span[1] + (span[1] - span[0]) / 100;
    const pixels = overlay.clientWidth;
    const isCounted = countsFromTrip && trip.timeS >= whole[0] && trip.timeS <= whole[1] + 2 * stepS;
    const { ticks: times, label } = axisOf(span, pixels, isCounted ? trip.timeS : null);
    const cursorS = pointedAt == null ? null : span[0] + pointedAt * (span[1] - span[0]);
    const frame = { span, x, ticks: times, pixels, cursorS };
    drawStrips(cached.strips.map((strip) => ({ ...strip, frame })));
    axis.replaceChildren(...times.map((at) => placed(element("span", "", label(at)), x(at))));
    show(tripLine, hasTrip);
    if (hasTrip) placed(tripLine, x(trip.timeS)).firstChild.textContent = trip.word;
    show(cursor, cursorS != null);
    if (cursorS != null) placed(cursor, pointedAt).firstChild.textContent = sampleTime(cursorS);
  }

  const pointAt = (fraction) => {
    pointedAt = fraction;
    redraw();
  };
  overlay.addEventListener("pointermove", ({ offsetX }) => pointAt(offsetX / overlay.clientWidth));
  overlay.addEventListener("pointerleave", () => pointAt(null));
  addEventListener("resize", () => redraw());
  return draw;
}

function placed(node, fraction) {
  node.style.left = percent(fraction);
  return node;
}
