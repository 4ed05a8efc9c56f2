// The journal, a page at a time. Only its newest page follows new events.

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

const drawOptions = keyedList(filter, String, (name) => ({
  node: new Option(name ? streamLabel(name) : "All streams", name),
}));

const drawEvents = keyedList(
  byId("events"),
  ({ seq, at }) => `${seq}:${at}`,
  (event) => {
    const cell = (className, ...children) => element("td", className, ...children);
    const word = wordOf(event);
    const hasEvidence = ["raised", "stopped", "would-stop"].includes(event.state);
    const open = button("Black box", () => openBlackBox(event, open));
    const node = element(
      "tr",
      "",
      cell("when", `${day(event.at)} ${clock(event.at)}`),
      cell("", streamLabel(event.stream)),
      cell("kind", element("span", "", word), event.muted ? " (muted)" : ""),
      cell(
        "",
        event.point ?? "",
        " ",
        element("span", "aside", hasEvidence ? evidence(event) : ""),
      ),
      cell("", event.by ?? ""),
      cell("", event.note ?? ""),
      cell("box", ...(event.black_box ? [open] : [])),
    );
    node.dataset.kind = event.state;
    return { node };
  },
);

export function followJournal(overview) {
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
  const events = await get("events", query).catch((error) => error);
  setText(
    byId("history-caveat"),
    events instanceof Error ? `Not up to date: ${events.message}` : "",
  );
  if (events instanceof Error || query.stream !== filter.value || page !== befores.length + 1)
    return;
  drawnView = view;
  nextBefore = events.length > PAGE_ROWS ? events[PAGE_ROWS - 1].seq : null;
  drawEvents(events.slice(0, PAGE_ROWS));
  show(byId("no-events"), !events.length);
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
