// The journal, a page at a time. Only its newest page follows new events.

import { latestOf } from "./alarms.js";
import { get, oneAtATime } from "./api.js";
import { openBlackBox } from "./black-box.js";
import { save } from "./commands.js";
import { button, byId, element, keyedList, setText, show } from "./dom.js";
import { SERVICE, capitalised, clock, day, evidence, streamLabel } from "./words.js";

const PAGE_ROWS = 15;
const EVENT_WORDS = {
  "would-stop": "Would have stopped",
  "out-of-service": "Out of service",
  "in-service": "Back in service",
  shadow: "Put in shadow",
  "shut-down": "Shut down",
  "run-marked": "Run marked",
  "setup-changed": "Set-up changed",
  replaced: "Part replaced",
};

function wordOf({ state, verdict, marks_onset: marksOnset }) {
  if (state === "marked") return `Marked ${verdict}`;
  if (state === "cleared" && marksOnset) return "Change over";
  return EVENT_WORDS[state] ?? capitalised(state);
}

const filter = byId("history-stream");
let befores = []; // for each step back from the newest page, the event that it comes before
let nextBefore = null;
let lastEvent = null;
let drawnView = null;
let [events, points] = [[], []];

const drawOptions = keyedList(filter, String, (name) => ({
  node: new Option(name ? streamLabel(name) : "All streams", name),
}));

const drawEvents = keyedList(
  byId("events"),
  ({ seq, at }) => `${seq}:${at}`,
  (event) => {
    const cell = (className, ...children) => element("td", className, ...children);
    const word = wordOf(event);
    // The end of an alarm tells of its peak, unless it only marked the start of a change.
    const isEnd = event.state === "cleared" && event.channels?.length && !event.marks_onset;
    const hasEvidence = isEnd || ["raised", "stopped", "would-stop"].includes(event.state);
    const words = element("span", "aside", hasEvidence ? evidence(event) : "");
    const open = button("Black box", () => openBlackBox(event, open));
    const node = element(
      "tr",
      "",
      cell("when", `${day(event.at)} ${clock(event.at)}`),
      cell("", streamLabel(event.stream)),
      cell("kind", element("span", "", word), event.muted ? " (muted)" : ""),
      cell("", event.point ?? "", " ", words),
      cell("", event.by ?? ""),
      cell("", event.note ?? ""),
      cell("box", ...(event.black_box ? [open] : [])),
    );
    node.dataset.kind = event.state;
    const update = (latest) => event.state === "raised" && setText(words, evidence(latest));
    return { node, update };
  },
);

function drawPage() {
  events = events.map((event) => ({ ...event, sentence: latestOf(event, points).sentence }));
  drawEvents(events);
}

export function followJournal(overview) {
  points = overview.alarms;
  drawPage();
  lastEvent = overview.last_event;
  drawOptions(["", ...Object.keys(overview.streams), SERVICE]);
}

/** The service may have restarted, and then its count of events proves nothing. */
export function forgetJournal() {
  drawnView = null;
}

const wantedView = () => JSON.stringify([filter.value, befores, befores.length ? null : lastEvent]);

export const refreshHistory = oneAtATime(async () => {
  const view = wantedView();
  if (view === drawnView) return;
  // One more than a page tells whether there is an older page.
  const query = { limit: PAGE_ROWS + 1, before: befores.at(-1), stream: filter.value };
  const page = befores.length + 1;
  const found = await get("events", query).catch((error) => error);
  setText(
    byId("history-caveat"),
    found instanceof Error ? `Not up to date: ${found.message}` : "",
  );
  if (found instanceof Error || query.stream !== filter.value || page !== befores.length + 1)
    return;
  drawnView = view;
  nextBefore = found.length > PAGE_ROWS ? found[PAGE_ROWS - 1].seq : null;
  events = found.slice(0, PAGE_ROWS);
  drawPage();
  show(byId("no-events"), !found.length);
  setText(byId("history-page"), `Page ${page}`);
  byId("newer").disabled = page === 1;
  byId("older").disabled = nextBefore == null;
});

function turnTo(pages) {
  [befores, nextBefore, drawnView] = [pages, null, null];
  refreshHistory();
}

filter.addEventListener("change", () => turnTo([]));
byId("newer").addEventListener("click", () => turnTo(befores.slice(0, -1)));
byId("older").addEventListener(
  "click",
  () => nextBefore != null && turnTo([...befores, nextBefore]),
);
byId("history-csv").addEventListener("click", () => {
  save("events.csv", { stream: filter.value }, `${filter.value || "rigwatch"}-events.csv`);
});
