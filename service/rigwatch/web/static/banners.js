// What must be seen first: the summary in the top bar, stops, and the service's own problems.

import { awaitsAcknowledgement, latestOf } from "./alarms.js";
import { get } from "./api.js";
import { openBlackBox } from "./black-box.js";
import { command } from "./commands.js";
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
import { STATES, channelList, counted, isDated, joined, moment, sampleTime } from "./words.js";

const MOST_BANNERS = 3;
const FIRST_WAIT_MS = 200;

/** The journal is written a moment after the stop, and may lack it for good. */
async function lookUp(stream, record) {
  if (record.event || performance.now() < (record.dueMs ?? 0)) return;
  record.waitMs = 2 * (record.waitMs ?? FIRST_WAIT_MS);
  record.dueMs = performance.now() + record.waitMs;
  const query = { stream, state: "stopped", limit: 1 };
  const [event] = await get("events", query).catch(() => []);
  if (event?.id === record.id) record.event = event;
}

const drawStops = keyedList(
  steady(byId("stops")),
  ({ name }) => name,
  ({ name }) => {
    const [cause, first, others] = [element("p"), element("strong"), element("span")];
    const blame = element("p", "blame", element("small", "", "Most to blame"), first, others);
    const view = button("Show", () => {
      select(name);
      byId("stream").scrollIntoView({ block: "center" });
    });
    const reset = button("Reset", () => command(name, "reset"), "primary");
    const sentence = element("p", "sentence");
    let record = {}; // the journal has its time and its black box
    const box = button("Black box", () => openBlackBox(record.event, box));
    box.setAttribute("aria-label", `Black box of ${name}`);
    view.setAttribute("aria-label", `Show ${name}`);
    reset.setAttribute("aria-label", `Reset ${name}`);
    const title = element(
      "div",
      "what",
      element("h2", "", element("b", "", "Stop"), ` ${name}`),
      sentence,
      cause,
    );
    return {
      node: element("div", "stop", title, blame, element("div", "buttons", view, box, reset)),
      update({ stop, isSelected, points }) {
        if (record.id !== stop.id) record = { id: stop.id };
        lookUp(name, record);
        const { event } = record;
        const inRun = stop.time != null && !(event && isDated(stop.time)) && sampleTime(stop.time);
        record.told = event && latestOf(record.told ?? event, points);
        say(sentence, record.told?.sentence ?? "");
        setText(cause, joined(event && `At ${moment(event.at)}`, inRun, `by ${stop.detector}`));
        show(box, event?.black_box);
        const [most = "", ...rest] = stop.channels;
        setText(first, most);
        setText(others, rest.length ? ` then ${channelList(rest)}` : "");
        show(blame, most);
        show(view, !isSelected);
      },
    };
  },
);

const drawProblems = keyedList(byId("problem-list"), String, (problem) => ({
  node: element("li", "", problem),
}));

const drawSummary = keyedList(
  byId("summary"),
  ({ kind }) => kind,
  ({ kind, target }) => {
    const node = button("", () => byId(target).scrollIntoView(), "chip");
    setAttribute(node, "data-state", kind);
    return { node, update: ({ text }) => setText(node, text) };
  },
);

function summarise(streams, { alarms, problems }) {
  const chip = (kind, count, word, target = "main") => {
    const sign = STATES[kind]?.sign ?? "◐";
    return count > 0 && { kind, target, text: `${sign} ${count} ${word}` };
  };
  const count = (key, value) => streams.filter((stream) => stream[key] === value).length;
  const waiting = alarms.filter((point) => awaitsAcknowledgement(point) && !point.follows).length;
  return [
    chip("stopped", count("state", "stopped"), "stopped"),
    problems.length > 0 && { kind: "problem", target: "main", text: "! not ready" },
    chip("blind", count("state", "blind"), "blind"),
    waiting > 0
      ? chip("alarm", waiting, "unacknowledged", "alarms")
      : chip("alarm", count("state", "alarm"), "in alarm", "alarms"),
    chip("disarmed", count("mode", "disarmed"), "disarmed"),
    chip("shadow", count("mode", "shadow"), "in shadow"),
  ].filter(Boolean);
}

export function drawBanners(overview, streams, selected) {
  const stopped = streams
    .filter((stream) => stream.stop)
    .map((stream) => ({ ...stream, isSelected: stream === selected, points: overview.alarms }));
  // The selected stream always has its banner, so that any stop can be reset.
  const shown = stopped.filter((stream, index) => index < MOST_BANNERS || stream.isSelected);
  const more = stopped.length - shown.length;
  drawStops(shown);
  byId("stops").classList.toggle("several", shown.length > 1);
  say(
    byId("more-stops"),
    more ? `${counted(more, "more stop")}. Choose a stream to reset it.` : "",
  );

  drawProblems(overview.problems);
  show(byId("problems"), overview.problems.length);

  const chips = summarise(streams, overview);
  drawSummary(chips);
  document.title = joined(chips[0]?.text.toUpperCase(), `rigwatch on ${overview.instance}`);
}
