// What an operator can do, and which of it must be confirmed first.

import { download, path, post } from "./api.js";
import { confirm, operatorName, tell } from "./dialogs.js";
import { pollNow } from "./link.js";
import { counted, streamLabel } from "./words.js";

const SLOW_S = 0.5;

const QUESTIONS = {
  reset: (stream) => ({
    title: `Reset the stop of ${stream}?`,
    text: "The rig may start again at once. Make sure that it is safe and that everyone is clear.",
    verb: "Reset",
  }),
  "new-baseline": (stream) => ({
    title: `Take a new baseline for ${stream}?`,
    text: "Only if the sender's clock has paused. If the link is slow, a stop will come late.",
    verb: "Take it",
  }),
  shadow: (stream) => ({
    title: `Put ${stream} in shadow?`,
    text: "A fault will raise an alarm and be recorded, but will not stop the rig.",
    verb: "Shadow",
  }),
  disarm: (stream) => ({
    title: `Disarm ${stream}?`,
    text: "A fault will raise no alarm and will not stop the rig, until the stream is armed again.",
    verb: "Disarm",
  }),
  "alarms-off": (stream) => ({
    title: `Turn off the alarms of ${stream}?`,
    text: "Nobody will be told of a fault until they are turned on again. The journal still records it.",
    verb: "Turn them off",
  }),
  "test-stop": (stream) => ({
    title: `Send a test stop to ${stream}?`,
    text: "This is a real stop. The rig will stop, and stay stopped until someone resets it.",
    verb: "Stop the rig",
  }),
  shelve: (stream, point) => ({
    title: `Shelve ${point} of ${stream}?`,
    text: "It stays quiet for this long, and then comes back by itself.",
    verb: "Shelve",
    hasDuration: true,
  }),
  "out-of-service": (stream, point) => ({
    title: `Take ${point} of ${stream} out of service?`,
    text: "It stays quiet until someone returns it to service.",
    verb: "Take out of service",
  }),
};

// These are asked about in their own words, but carried out by another command.
const VERBS = { "new-baseline": "reset", "alarms-off": "disarm" };

const VERDICTS = {
  false: {
    title: "Was this a false alarm?",
    text: "Only if the machine was sound. 'rigwatch learn' will then take the samples around it as healthy.",
    verb: "Mark false",
  },
  real: {
    title: "Was this a real fault?",
    text: "'rigwatch learn' will then check that each new model still catches it.",
    verb: "Mark real",
  },
};

const RUN_VERDICTS = {
  good: "Only if the rig was sound all through. 'rigwatch learn' will then take the run as healthy.",
  faulty: "'rigwatch learn' will then check that each new model still catches the fault in it.",
};

const underWay = new Set(); // so that a double click is one command

const send = async (route, fields) =>
  (await post(route, { by: operatorName(), ...fields })).message;

/** Runs a job that resolves to a sentence, and tells the operator what came of it. */
async function carryOut(key, job) {
  if (underWay.has(key)) return;
  underWay.add(key);
  const slow = setTimeout(() => tell("Waiting for rigwatch to answer."), SLOW_S * 1000);
  try {
    tell(await job());
  } catch (error) {
    const text = error.isRefusal
      ? error.message
      : `${error.message} The command may or may not have been carried out.`;
    tell(text, { isFailure: true });
  } finally {
    clearTimeout(slow);
    underWay.delete(key);
    pollNow();
  }
}

export async function command(stream, name, point) {
  const question = QUESTIONS[name]?.(streamLabel(stream), point);
  const fields = question ? await confirm(question) : {};
  const route = path("streams", stream, VERBS[name] ?? name);
  if (fields) await carryOut(`${route} ${point}`, () => send(route, { ...fields, alarm: point }));
}

/** Acknowledges a point, with those that are listed under it. */
export function acknowledge(stream, points) {
  const route = path("streams", stream, "ack");
  return carryOut(`${route} ${points[0]}`, async () => {
    const answers = [];
    // The first comes last, or the others would take its place in the list meanwhile.
    for (const alarm of points.toReversed()) answers.push(await send(route, { alarm }));
    return answers.at(-1);
  });
}

export async function mark(stream, alarm, verdict) {
  const fields = await confirm(VERDICTS[verdict]);
  const route = path("streams", stream, "ack");
  if (fields) await carryOut(`${route} ${alarm}`, () => send(route, { ...fields, alarm, verdict }));
}

export async function markRun(number, verdict) {
  const [title, text] = [`Was run ${number} ${verdict}?`, RUN_VERDICTS[verdict]];
  const fields = await confirm({ title, text, verb: `Mark ${verdict}` });
  const route = path("runs", number, "mark");
  if (fields) await carryOut(route, () => send(route, { ...fields, verdict }));
}

export async function useSetup(stream, setup) {
  const fields = await confirm({
    title: `Use the set-up ${setup} for ${stream}?`,
    text: "Its models take over from the next run. The mode, the limits and any stop stay as they are.",
    verb: "Use it",
  });
  const route = path("streams", stream, "use");
  if (fields) await carryOut(route, () => send(route, { ...fields, setup }));
}

export async function replacePart(stream, { asset, part }) {
  const fields = await confirm({
    title: `Was the ${part} of ${asset || stream} replaced or overhauled?`,
    text: "Its next week of running becomes its new normal, and would hide a fault that is still there.",
    verb: "Take a new baseline",
  });
  const route = path("streams", stream, "replaced");
  if (fields) await carryOut(route, () => send(route, { ...fields, asset, part }));
}

export async function acknowledgeAll(points) {
  const streams = [...new Set(points.map((point) => point.stream))];
  if (streams.length === 1) return command(streams[0], "ack");
  const fields = await confirm({
    title: `Acknowledge ${counted(points.length, "alarm")}?`,
    text: `They belong to ${streams.length} streams.`,
    verb: "Acknowledge",
  });
  if (!fields) return;
  await carryOut("ack", async () => {
    for (const stream of streams) await send(path("streams", stream, "ack"), fields);
    return `Acknowledged the alarms of ${streams.length} streams.`;
  });
}

export async function reload() {
  const fields = await confirm({
    title: "Reload the config and the models?",
    text: "Streams that have changed warm up again. If anything is wrong, the old config stays.",
    verb: "Reload",
  });
  if (fields) await carryOut("reload", () => send("reload", fields));
}

export async function save(route, query, fileName) {
  try {
    await download(route, query, fileName);
  } catch (error) {
    tell(`Not downloaded: ${error.message}`, { isFailure: true });
  }
}
