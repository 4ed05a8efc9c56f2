// How states, numbers and times are written.

export const SERVICE = "_service";
const FIRST_EPOCH_S = 1e8; // a sample clock below this counts the seconds of a run
const MOST_CHANNELS = 4;

export const isDated = (timeS) => timeS > FIRST_EPOCH_S;
export const streamLabel = (name) => (name === SERVICE ? "rigwatch itself" : name);
export const counted = (count, noun) => `${count} ${noun}${count === 1 ? "" : "s"}`;
export const joined = (...parts) => parts.filter(Boolean).join(" · ");
export const capitalised = (text) => text.charAt(0).toUpperCase() + text.slice(1);

const twoDigits = (value) => String(value).padStart(2, "0");

// The page keeps the viewer's own time. A report is passed on, so it keeps UTC.
const isInUtc = document.documentElement.dataset.zone === "utc";
const offsetS = (epochS) => (isInUtc ? 0 : -60 * new Date(epochS * 1000).getTimezoneOffset());
const onTheWall = (epochS) => new Date((epochS + offsetS(epochS)) * 1000);

export function clock(epochS) {
  const at = onTheWall(epochS);
  return [at.getUTCHours(), at.getUTCMinutes(), at.getUTCSeconds()].map(twoDigits).join(":");
}

export function day(epochS) {
  const at = onTheWall(epochS);
  return [at.getUTCFullYear(), at.getUTCMonth() + 1, at.getUTCDate()].map(twoDigits).join("-");
}

export const midnight = (epochS) => onTheWall(epochS).setUTCHours(0, 0, 0, 0) / 1000 - offsetS(epochS);

/** The time of day, with the date unless that is today. */
export function moment(epochS) {
  const isToday = day(epochS) === day(Date.now() / 1000);
  return isToday ? clock(epochS) : `${day(epochS)} ${clock(epochS)}`;
}

export function sampleTime(timeS) {
  return isDated(timeS) ? moment(timeS) : `t = ${timeS.toFixed(3)} s`;
}

export function duration(seconds) {
  if (seconds < 1) return `${Math.round(seconds * 1000)} ms`;
  if (seconds < 120) return `${Math.round(seconds)} s`;
  if (seconds < 7200) return `${Math.round(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.round(seconds / 3600)} h` : `${Math.round(seconds / 86400)} d`;
}

export function number(value, digits = 4) {
  const size = Math.abs(value);
  if (size !== 0 && (size < 1e-3 || size >= 1e7)) return value.toExponential(2);
  return String(Number(value.toPrecision(digits)));
}

export const rate = (hz) => (hz < 1 / 1.5 ? `every ${duration(1 / hz)}` : `${number(hz)} Hz`);

export function score(value) {
  if (value == null) return "not scored";
  if (value >= 10) return number(value, 3);
  // Just below the threshold must not round up to it.
  return (value < 1 ? Math.min(value, 0.99) : value).toFixed(2);
}

export function channelList(channels) {
  const more = channels.length - MOST_CHANNELS;
  return channels.slice(0, MOST_CHANNELS).join(", ") + (more > 0 ? ` and ${more} more` : "");
}

function detail([name, value]) {
  if (typeof value !== "number") return name === "problem" ? value : `${name}: ${value}`;
  const [, stem, unit] = name.match(/^(.*?)(?:_(s|hz))?$/s);
  return `${stem.replaceAll("_", " ")} ${number(value)}${{ s: " s", hz: " Hz" }[unit] ?? ""}`;
}

/** What an alarm says. Those of earlier releases have only their figures. */
export function evidence({ sentence, point, channels, peak, end, details }) {
  if (sentence) return sentence;
  const isNamedAlready = channels?.length === 1 && point?.endsWith(`:${channels[0]}`);
  // Until an alarm ends, its peak is only the score that raised it. With no score, it is 1.
  const height = peak && peak !== 1 && `${end == null ? "score" : "peak"} ${score(peak)}`;
  const facts = Object.entries(details ?? {}).filter(([, value]) => value != null);
  return joined(!isNamedAlready && channelList(channels ?? []), height, ...facts.map(detail));
}

// The most urgent first. Each has a sign of its own, so that colour is never the only cue.
export const STATES = {
  stopped: { word: "Stopped", sign: "■", meaning: "The stop is latched until someone resets it." },
  blind: {
    word: "Blind",
    sign: "✕",
    meaning: "rigwatch cannot judge this stream. See its alarms.",
  },
  alarm: { word: "Alarm", sign: "▲", meaning: "An alarm is active." },
  disarmed: {
    word: "Disarmed",
    sign: "⊘",
    meaning: "No alarms and no stop. The rig is unguarded.",
  },
  waiting: { word: "Waiting", sign: "◌", meaning: "No samples just now, or still warming up." },
  idle: { word: "Idle", sign: "◇", meaning: "Its gate is closed, so detectors do not score." },
  ok: { word: "OK", sign: "○", meaning: "Watched, and no alarm needs attention." },
  unknown: { word: "Unknown", sign: "?", meaning: "" },
};

/** A feed that is silent before or between runs is waited for. Its permit has ceased even so. */
export function shownState({ state, alarms }) {
  const faults = alarms.filter(({ action }) => action !== "notice");
  const isExpected = ({ point, priority }) => point === "stale" && ["low", "medium"].includes(priority);
  return state === "blind" && faults.length && faults.every(isExpected) ? "waiting" : state;
}

export const stateLabel = (state) => `${STATES[state].sign} ${STATES[state].word}`;

/** The mode, where it is abnormal and the state does not already say it. */
export const modeBadge = ({ mode, state }) => (mode === "armed" || mode === state ? "" : mode);

const MUTED = { shelved: "shelved", suppressed: "alarms off", "out-of-service": "out of service" };

/** Empty unless the point's cause is present. A muted one is no less there. */
export function alarmWord(point) {
  if (!point?.active || point.action === "notice") return "";
  return [stateLabel("alarm"), MUTED[point.status]].filter(Boolean).join(", ");
}
