// The arithmetic of the plots. Places are fractions, from 0 at the left or bottom to 1.

const THRESHOLD_HEIGHT = 0.6;
const GAP_STEPS = 4; // a step this many times the usual one is a hole in the data
const CLOCK_STEPS_S = [
  1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200,
];
const DAY_S = 86400;

/** Linear up to the threshold and logarithmic from there to `top`, so that it never moves. */
export function scoreHeight(score, top) {
  if (score <= 1) return THRESHOLD_HEIGHT * Math.max(score, 0);
  return THRESHOLD_HEIGHT + (1 - THRESHOLD_HEIGHT) * Math.min(Math.log(score) / Math.log(top), 1);
}

export function usualStep(times) {
  const steps = times.slice(1).map((time, index) => time - times[index]);
  return steps.sort((a, b) => a - b)[steps.length >> 1] ?? 0;
}

/** The indices of each unbroken run of values. No line is ever drawn from one to the next. */
export function runs(times, values) {
  const longestStep = GAP_STEPS * usualStep(times);
  const found = [];
  values.forEach((value, index) => {
    if (value == null) return;
    const follows = values[index - 1] != null && times[index] - times[index - 1] <= longestStep;
    if (follows) found.at(-1).push(index);
    else found.push([index]);
  });
  return found;
}

/** The stretches of `[from, to]` that have no value. */
export function holes(times, values, [from, to]) {
  const step = usualStep(times);
  const found = [];
  let start = from;
  for (const run of runs(times, values)) {
    if (start > from || times[run[0]] - from > GAP_STEPS * step || run[0] > 0) {
      found.push([start, times[run[0]] - step / 2]);
    }
    start = times[run.at(-1)] + step / 2;
  }
  if (values.at(-1) == null || to - start > GAP_STEPS * step) found.push([start, to]);
  return found.filter(([first, last]) => last > first);
}

/** The part of a series within `[from, to]`, as at most `count` buckets that keep their extremes. */
export function inView({ times, low, high }, [from, to], count) {
  const first = Math.max(times.findIndex((time) => time >= from), 0);
  const rows = Math.max(times.findLastIndex((time) => time <= to) + 1 - first, 0);
  const size = Math.max(Math.ceil(rows / count), 1);
  const found = { times: [], low: [], high: [] };
  for (let start = first; start < first + rows; start += size) {
    let [least, most] = [null, null];
    for (let row = start; row < Math.min(start + size, first + rows); row++) {
      if (high[row] == null) continue;
      least = Math.min(least ?? Infinity, low[row]);
      most = Math.max(most ?? -Infinity, high[row]);
    }
    found.times.push(times[start]);
    found.low.push(least);
    found.high.push(most);
  }
  return found;
}

/** The index of the bucket at a time, or -1 in a hole. */
export function bucketAt(times, time) {
  const distances = times.map((other) => Math.abs(other - time));
  const least = Math.min(...distances);
  return least <= GAP_STEPS * usualStep(times) ? distances.indexOf(least) : -1;
}

/** Round times within `[from, to]`. With `onClock` they suit hours and minutes. */
export function ticks(span, most, options) {
  const found = roundTimes(span, most, options);
  // On a phone the next rounder step may leave a single label, which shows no scale.
  return found.length < 2 && most < 20 ? ticks(span, 1.3 * most, options) : found;
}

function roundTimes([from, to], most, { onClock, originS }) {
  const least = (to - from) / most;
  if (!(least > 0)) return [];
  const decimal = (size) => {
    const decade = 10 ** Math.floor(Math.log10(size));
    return decade * [1, 2, 5, 10].find((factor) => factor * decade >= size);
  };
  const step = onClock
    ? (CLOCK_STEPS_S.find((size) => size >= least) ?? DAY_S * Math.ceil(decimal(least / DAY_S)))
    : decimal(least);
  const first = Math.ceil((from - originS) / step);
  const count = Math.floor((to - originS) / step) - first + 1;
  return Array.from({ length: count }, (_, index) => originS + (first + index) * step);
}
