// The selected stream: its state in large letters, its scores, and its controls.

import { command } from "./commands.js";
import { byId, element, keyedList, say, setAttribute, setText, show } from "./dom.js";
import { scoreHeight } from "./geometry.js";
import { STATES, capitalised, duration, modeBadge, rate, score, stateLabel } from "./words.js";

const FULL_SCALE_SCORE = 10;
const MODE_COMMANDS = { armed: "arm", shadow: "shadow", disarmed: "disarm" };
const STOPPING_MODES = { armed: "Arm", shadow: "Shadow", disarmed: "Disarm" };
const ALARMING_MODES = { armed: "Alarms on", disarmed: "Alarms off" };

const modeButtons = [...byId("modes").children];
let shownName;
let commands = MODE_COMMANDS;

for (const node of modeButtons) {
  node.addEventListener("click", () => command(shownName, commands[node.dataset.mode]));
}
byId("test-stop").addEventListener("click", () => command(shownName, "test-stop"));
byId("new-baseline").addEventListener("click", () => command(shownName, "new-baseline"));

const drawReasons = keyedList(
  byId("reasons"),
  ({ name, label }) => `${label} ${name}`,
  ({ name, label }) => {
    const words = element("span");
    // The name is the one to look for in the manual, the metrics and the log.
    const aside = name ? [element("span", "aside", ` (${name})`)] : [];
    const node = element("li", "", element("strong", "", `${label}. `), words, ...aside);
    return { node, update: ({ text }) => setText(words, text) };
  },
);

const drawMeters = keyedList(
  byId("meters"),
  ([detector]) => detector,
  ([detector]) => {
    const [value, fill, mark] = [element("strong"), element("i", "fill"), element("i", "mark")];
    mark.style.left = `${100 * scoreHeight(1, FULL_SCALE_SCORE)}%`;
    const track = element("span", "track", fill, mark);
    const node = element("div", "meter", element("span", "", detector), " ", value, track);
    return {
      node,
      update([, now, isLive]) {
        const known = isLive ? now : null;
        setText(value, isLive ? `${now >= 1 ? "▲ " : ""}${score(now)}` : "unknown");
        setAttribute(node, "data-level", known == null ? "none" : known >= 1 ? "over" : "under");
        fill.style.width = `${100 * scoreHeight(known ?? 0, FULL_SCALE_SCORE)}%`;
      },
    };
  },
);

const drawFacts = keyedList(
  byId("facts"),
  ([term]) => term,
  ([term]) => {
    const value = element("dd");
    return {
      node: element("div", "", element("dt", "", term), value),
      update: ([, text]) => setText(value, text),
    };
  },
);

function meaningOf({ state, mode, runs, parts, can_stop: canStop }) {
  const { meaning } = STATES[state];
  if (runs?.awaits_models && !canStop) return "It has no models yet, and only keeps each run.";
  if (mode === "disarmed" && !canStop) return "Its alarms are off, so nobody is told of a fault.";
  if (state === "stopped" || mode === "disarmed") return meaning;
  if (mode === "shadow") return `${meaning} A fault will not stop the rig.`;
  return canStop || parts ? meaning : `${meaning} Nothing here is set to stop the rig.`;
}

export function drawStream(stream, isLive) {
  show(byId("stream"), stream);
  if (!stream) return;
  shownName = stream.name;
  // A stream that no worker runs just now may well be able to stop.
  const canStop = stream.can_stop || stream.rate_hz == null;
  commands = canStop ? MODE_COMMANDS : { ...MODE_COMMANDS, disarmed: "alarms-off" };
  const state = isLive ? stream.state : "unknown";
  setAttribute(byId("stream-status"), "data-state", state);
  setAttribute(byId("stream-status"), "data-mode", isLive ? stream.mode : "");
  setText(byId("stream-name"), stream.name);
  const isOff = state === "disarmed" && !canStop;
  setText(byId("stream-state"), isOff ? `${STATES[state].sign} Alarms off` : stateLabel(state));
  say(byId("stream-badge"), isLive ? modeBadge(stream) : "");
  setText(
    byId("stream-meaning"),
    isLive ? meaningOf(stream) : "Look at the rig, not at this page.",
  );
  // The headline already says that a stream cannot stop the rig.
  const warnings = stream.warnings.filter(({ name }) => name !== "cannot-stop");
  const reasons = [
    ...stream.refusals
      .filter(({ name }) => canStop || name !== "disarmed")
      .map((refusal) => ({ ...refusal, label: canStop ? "No permit" : "Not watched" })),
    ...warnings.map((warning) => ({ ...warning, label: "Warning" })),
    ...(stream.waking ?? []).map(({ name, text }) => ({ text, label: `${name} is warming up` })),
    ...(stream.gather_s ? [gathering(stream.gather_s)] : []),
  ];
  drawReasons(isLive ? reasons : []);
  const isBehind = stream.refusals.some(({ name }) => name === "behind");
  show(byId("new-baseline"), isLive && isBehind && !stream.stop);

  drawMeters(Object.entries(stream.scores).map((entry) => [...entry, isLive]));
  const isSilent = stream.alarms.some(({ point }) => point === "stale");
  const facts = [
    ...(canStop ? [["Permit", stream.permit ? "Sent" : "Withheld"]] : []),
    ["Rate", stream.rate_hz == null || stream.runs?.awaits_feed ? "–" : rate(stream.rate_hz)],
    ["Lag", stream.lag_s == null || isSilent ? "–" : duration(stream.lag_s)],
    ...("worker" in stream ? [["Worker", stream.worker ?? "None"]] : []),
  ];
  drawFacts(facts.map(([term, text]) => [term, isLive ? text : "?"]));
  const labels = canStop ? STOPPING_MODES : ALARMING_MODES;
  const mode = labels[stream.mode] ? stream.mode : "armed";
  for (const node of modeButtons) {
    setAttribute(node, "aria-pressed", isLive && node.dataset.mode === mode);
    say(node, labels[node.dataset.mode] ?? "");
  }
  show(byId("test-stop"), canStop);
  const hasModes = canStop || !stream.runs?.awaits_models || stream.mode === "disarmed";
  for (const id of ["modes", "mode-by"]) show(byId(id), hasModes);
  const by = stream.mode_by ? ` by ${stream.mode_by}` : "";
  setText(byId("mode-by"), isLive ? (canStop ? capitalised(mode) : labels[mode]) + by : "Mode unknown");
}

function gathering(seconds) {
  const text = `Its alarms come up to ${seconds.toFixed(1)} s late, since this large farm's samples are scored in batches.`;
  return { label: "Note", text };
}
