// The selected stream's test runs, what to do next with them, and its set-up.

import { get, oneAtATime } from "./api.js";
import { markRun, useSetup } from "./commands.js";
import { button, byId, element, keyedList, say, setAttribute, setText, show } from "./dom.js";
import { capitalised, joined, moment } from "./words.js";

const PAGE_ROWS = 10;
const MOST_ROWS = 1000;
const FIGURES = ["Length", "Highest score", "Highest loads", "Stops", "Protected"];
const VERDICTS = ["good", "faulty"];

const setups = byId("setup");
let stream = null;
let news = null; // changes whenever the journal has
let rowCount = PAGE_ROWS;
let drawnView = null;

const drawSetups = keyedList(setups, String, (name) => ({ node: new Option(name, name) }));

const drawRows = keyedList(
  byId("run-rows"),
  ({ stream: name, number }) => `${name} ${number}`,
  ({ number }) => {
    const [title, about, notes] = [element("strong"), element("p", "aside"), element("p", "note")];
    const figures = FIGURES.map((heading) => {
      const cell = element("td");
      cell.dataset.heading = heading;
      return cell;
    });
    const buttons = VERDICTS.map((verdict) => {
      const node = button(capitalised(verdict), () => markRun(number, verdict));
      node.setAttribute("aria-label", `Mark run ${number} ${verdict}`);
      return node;
    });
    const marks = element("td", "box", element("div", "segments", ...buttons));
    const node = element("tr", "", element("td", "run", title, about, notes), ...figures, marks);
    return {
      node,
      update(run) {
        setText(title, joined(`Run ${run.number}`, run.name));
        setText(about, joined(moment(run.started_at), stream.runs.setups.length > 1 && run.setup));
        say(notes, run.notes.join(" "));
        FIGURES.forEach((heading, at) => setText(figures[at], run.cells[heading]));
        VERDICTS.forEach((one, at) => setAttribute(buttons[at], "aria-pressed", run.verdict === one));
        buttons[0].disabled = !run.ended_by;
        setAttribute(node, "data-stopped", run.stops.length > 0);
      },
    };
  },
);

export function drawRuns(selected, overview) {
  if (selected?.name !== stream?.name) {
    rowCount = PAGE_ROWS;
    drawnView = null;
    drawRows([]);
    say(byId("next-step"), "");
  }
  [stream, news] = [selected, [overview.last_event, overview.runs_saved]];
  show(byId("runs"), stream?.runs);
  if (!stream?.runs) return;
  const { under_way: underWay, setup, setups: names } = stream.runs;
  setText(byId("run-now"), underWay ? `Run ${underWay} is under way` : "Between runs");
  show(byId("setup-choice"), names.length > 1);
  drawSetups(names);
  if (document.activeElement !== setups && !byId("confirm").open) setups.value = setup;
}

/** The service may have restarted, and then its counts prove nothing. */
export function forgetRuns() {
  drawnView = null;
}

export const refreshRuns = oneAtATime(async () => {
  const name = stream?.runs && stream.name;
  const view = JSON.stringify([name, news, rowCount]);
  if (!name || view === drawnView) return;
  const found = await get("runs", { stream: name, limit: rowCount }).catch((error) => error);
  if (name !== stream?.name || !stream.runs) return;
  setText(byId("runs-caveat"), found instanceof Error ? `Not up to date: ${found.message}` : "");
  if (found instanceof Error) return;
  drawnView = view;
  drawRows(found.runs);
  say(byId("next-step"), found.next_steps[name] ?? "");
  show(byId("run-table"), found.runs.length);
  show(byId("no-runs"), !found.runs.length);
  show(byId("more-runs"), found.runs.length === rowCount && rowCount < MOST_ROWS);
});

byId("more-runs").addEventListener("click", () => {
  rowCount = Math.min(4 * rowCount, MOST_ROWS);
  refreshRuns();
});
setups.addEventListener("change", async () => {
  await useSetup(stream.name, setups.value);
  setups.blur();
});
