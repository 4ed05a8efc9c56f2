// The alarm list: one row for each cause, with what can be done about it.

import { acknowledge, acknowledgeAll, command, mark } from "./commands.js";
import { announce } from "./dialogs.js";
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
import { capitalised, counted, evidence, joined, moment, streamLabel } from "./words.js";

const PAGE_ROWS = 50;
const PRIORITIES = ["critical", "high", "medium", "low"];
const MUTED = ["shelved", "suppressed", "out-of-service"];
const STATUS_WORDS = {
  unacknowledged: "Unacknowledged",
  acknowledged: "Acknowledged",
  returned: "Back to normal, unacknowledged",
  shelved: "Shelved",
  suppressed: "Suppressed while the alarms are off",
  "out-of-service": "Out of service",
};
// A detector of sudden faults falls quiet once the signal is steady, however wrong its new level.
const CAUSE_MAY_REMAIN = "Unacknowledged. The change is over, but its cause may remain";

// A silence that is expected ends by itself, and is shown as a notice.
const isExpected = ({ point, priority, status }) =>
  point === "stale" && priority === "low" && status === "unacknowledged";
// A row tells of the alarm that stopped the rig, and not of those that came after it.
const subjectOf = (point) => point.stopped_by ?? point;
/** What an event's alarm says now, since a lasting one goes on to tell of its peak. */
export const latestOf = (event, points) =>
  points.find(({ stream, id }) => stream === event.stream && id && id === event.id) ?? event;
export const awaitsAcknowledgement = (point) =>
  ["unacknowledged", "returned"].includes(point.status) && !isExpected(point);
const isMuted = ({ status }) => MUTED.includes(status);
const canBeMuted = ({ action, status, can_mute: canMute }) =>
  canMute !== false && action !== "stop" && status !== "out-of-service";
const canBeJudged = ({ action, channels }) => action !== "notice" && channels.length > 0;
const keyOf = ({ stream, point }) => JSON.stringify([stream, point]);

// Each action's command, label, and when it is offered. They come in fixed places, so that one
// which goes away does not slide another under the pointer.
const ACTIONS = [
  ["ack", "Acknowledge", awaitsAcknowledgement],
  ["unshelve", "Unshelve", ({ status }) => status === "shelved"],
  ["in-service", "Return to service", ({ status }) => status === "out-of-service"],
  ["false", "Mark false", canBeJudged],
  ["real", "Mark real", canBeJudged],
  ["shelve", "Shelve", canBeMuted],
  ["out-of-service", "Out of service", canBeMuted],
];

let points = [];
let mostRows = PAGE_ROWS;
let announced = new Set();

function statusOf(point) {
  const until = point.shelved_until ? ` until ${moment(point.shelved_until)}` : "";
  // A notice starts out as acknowledged, though nobody has done so.
  const isNotice = isExpected(point) || (point.status === "acknowledged" && !point.by);
  const mayRemain = point.status === "returned" && point.marks_onset;
  return joined(
    isNotice ? "Notice" : mayRemain ? CAUSE_MAY_REMAIN : STATUS_WORDS[point.status] + until,
    isMuted(point) && (point.active ? "cause present" : "cause gone"),
    point.count > 1 && `raised ${point.count} times`,
    point.by && `by ${point.by}`,
    point.note && `“${point.note}”`,
    point.verdict && `marked ${point.verdict}`,
  );
}

function createRow({ stream, point: name }) {
  const [symbol, priority, since] = [
    element("i", "priority"),
    element("span", "aside"),
    element("time"),
  ];
  const [sentence, advice, status] = [element("p", "title"), element("p"), element("p", "standing")];
  const [summary, followers] = [element("summary"), element("ul")];
  const more = element("details", "followers", summary, followers);
  const drawFollowers = keyedList(followers, keyOf, () => {
    const item = element("li");
    return { node: item, update: (one) => setText(item, `${evidence(one)} (${one.point})`) };
  });
  let latest;
  const act = (action) => {
    if (action === "false" || action === "real") return mark(stream, subjectOf(latest).id, action);
    if (action !== "ack") return command(stream, action, name);
    const waiting = latest.followers.filter(awaitsAcknowledgement).map(({ point }) => point);
    return acknowledge(stream, [name, ...waiting]);
  };
  symbol.setAttribute("aria-hidden", true);
  const buttons = ACTIONS.map(([action, label]) => {
    const node = button(label, () => act(action), action);
    node.setAttribute("aria-label", `${label} ${name} of ${streamLabel(stream)}`);
    return node;
  });
  const node = element(
    "li",
    "alarm",
    symbol,
    sentence,
    since,
    advice,
    element("p", "aside", `${name} of ${streamLabel(stream)} · `, priority),
    more,
    element("div", "foot", status, element("div", "buttons", ...buttons)),
  );
  return {
    node,
    update(point) {
      setAttribute(node, "data-priority", point.priority);
      setAttribute(node, "data-status", isExpected(point) ? "acknowledged" : point.status);
      setText(symbol, String(PRIORITIES.indexOf(point.priority) + 1));
      setText(priority, capitalised(point.priority));
      setText(since, moment(point.raised_at ?? point.since));
      latest = point;
      setText(sentence, evidence(subjectOf(point)) || name);
      say(advice, subjectOf(point).advice ?? "");
      setText(summary, `${point.followers.length} more that came with it`);
      drawFollowers(point.followers);
      show(more, point.followers.length);
      setText(status, statusOf(point));
      ACTIONS.forEach(([, , isOffered], index) => show(buttons[index], isOffered(point)));
    },
  };
}

const drawLoud = keyedList(steady(byId("alarm-list")), keyOf, createRow);
const drawMuted = keyedList(steady(byId("muted-list")), keyOf, createRow);

function oneForEachCause(all) {
  const heads = all.filter(({ follows }) => !follows);
  const rows = new Map(heads.map((point) => [keyOf(point), { ...point, followers: [] }]));
  for (const point of all.filter(({ follows }) => follows)) {
    rows.get(keyOf({ stream: point.stream, point: point.follows }))?.followers.push(point);
  }
  return [...rows.values()];
}

function announceNew() {
  const waiting = points.filter((point) => point.status === "unacknowledged" && !isExpected(point));
  const fresh = waiting.filter((point) => !announced.has(keyOf(point)));
  announced = new Set(waiting.map(keyOf));
  if (!fresh.length) return;
  const [{ priority, point, stream }] = fresh;
  announce(
    `${counted(fresh.length, "new alarm")}: ${point} of ${streamLabel(stream)}, ${priority}.`,
  );
}

export function drawAlarms(latest, isLive = true) {
  points = latest;
  const rows = oneForEachCause(points);
  const [loud, muted] = [rows.filter((point) => !isMuted(point)), rows.filter(isMuted)];
  const waiting = rows.filter(awaitsAcknowledgement).length;
  drawLoud(loud.slice(0, mostRows));
  drawMuted(muted.slice(0, mostRows));
  const unseen = Math.max(loud.length - mostRows, 0) + Math.max(muted.length - mostRows, 0);
  say(byId("more-alarms"), unseen ? `Show more (${unseen} not shown)` : "");
  say(byId("no-alarms"), loud.length ? "" : isLive ? "No alarms" : "Unknown");
  show(byId("muted-title"), muted.length);
  setText(
    byId("alarm-count"),
    joined(waiting && `${waiting} unacknowledged`, muted.length && `${muted.length} muted`),
  );
  byId("ack-all").disabled = !waiting;
  announceNew();
}

byId("ack-all").addEventListener("click", () =>
  acknowledgeAll(points.filter(awaitsAcknowledgement)),
);
byId("more-alarms").addEventListener("click", () => {
  mostRows += PAGE_ROWS;
  drawAlarms(points);
});
