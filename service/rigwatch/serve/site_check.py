"""Tries a config's broker and feeds. It writes only to a topic of its own, and so trips nothing."""

import asyncio
import secrets
import statistics
import time
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path

import aiomqtt
import numpy as np

from rigwatch.config import Config
from rigwatch.dsp.rate import measured_rate_hz
from rigwatch.errors import InputError
from rigwatch.ingest.feed import SILENCE_ADVICE, Batch, Feed, Message
from rigwatch.ingest.omissions import tried
from rigwatch.ingest.subscriber import listening
from rigwatch.ingest.survey import Overheard
from rigwatch.ingest.tally import ADVICE
from rigwatch.mqtt.broker import Broker
from rigwatch.mqtt.client import Client, cause_of, new_client
from rigwatch.mqtt.nats_server import is_listening
from rigwatch.mqtt.topics import matches
from rigwatch.pipeline.decimate import same_rate
from rigwatch.recordings.names import listed
from rigwatch.samples import EARLIEST_EPOCH_S
from rigwatch.serve._first_feed import found_keys
from rigwatch.serve.own_broker import running_own_broker
from rigwatch.serve.state_folder import claimed_state
from rigwatch.serve.stream_plan import StreamPlan

_ANSWER_S, _TRIPS = 2.0, 5
_STORING_S = 0.3  # the embedded broker acknowledges a retained message before it can hand it out
_SLOWEST_TRIP_S = 0.1  # the permit pauses while a ping is unanswered for longer
_AGE_WITHOUT_STOP_S = 60.0
_FEWEST_FOR_PACE_S, _PACE_WITHIN = 2.0, 0.25
_HARMLESS_DROPS = ("retained", "not_a_number")


@dataclass(frozen=True)
class Outcome:
    passed: bool | None  # None: it cannot be shown, or is only worth knowing
    text: str


async def try_site(
    config: Config, folder: Path, plans: Mapping[str, StreamPlan], duration_s: float
) -> AsyncIterator[Outcome]:
    broker = config.broker.resolve(folder, config.state.dir)
    async with AsyncExitStack() as stack:
        if broker.is_embedded and not is_listening(broker.host, broker.port):
            stack.enter_context(claimed_state(config, folder))
            broker = await stack.enter_async_context(running_own_broker(config, folder))
        stem = config.broker.client_id or f"rigwatch-{secrets.token_hex(4)}"
        try:
            client = await stack.enter_async_context(new_client(broker, f"{stem}-check", None, 10))
        except aiomqtt.MqttError as error:
            yield Outcome(False, f"No login at {broker.url}: {error}.")
            return
        yield Outcome(True, f"Logged in at {broker.url}, with MQTT {broker.version}.")
        async for outcome in _delivery(client, f"{config.topics.prefix}/_check/{stem}"):
            yield outcome
        own = {
            name: config.estop_topic(name, "+" if plan.is_per_asset else None).replace(
                f"{name}-+", "+"
            )
            for name, plan in plans.items()
        }
        filters = [(topic, 0) for plan in plans.values() for topic in plan.filters]
        filters += [(topic, 0) for topic in own.values()]
        heard = await _overheard(broker, filters, duration_s)
        if isinstance(heard, Outcome):
            yield heard
            return
        yield Outcome(True, "The broker grants the subscriptions to every feed and stop topic.")
        for name, plan in plans.items():
            for outcome in _feed(plan, heard):
                yield Outcome(outcome.passed, f"{name}: {outcome.text}")
        if any(plan.can_stop for plan in plans.values()):
            yield Outcome(
                None,
                "Only a stop can show that rigwatch may write it, and that the rig obeys. Once it "
                "runs, use 'rigwatch test-stop'.",
            )


async def _delivery(client: Client, topic: str) -> AsyncIterator[Outcome]:
    if client.lacks:
        yield Outcome(
            False, f"The broker offers no {' or '.join(client.lacks)}. A stop needs both."
        )
        return

    async def echo(payload: bytes) -> aiomqtt.Message:
        async with asyncio.timeout(_ANSWER_S):
            while (message := await anext(client.messages)).payload != payload:
                pass
        return message

    step = f"A message on '{topic}' did not come back"
    cure = "Let this user write and read all under that topic's first level"
    try:
        await client.subscribe(topic, qos=1)
        await client.publish(topic, b"plain")
        await echo(b"plain")
        step, cure = "QoS 1 fails", "Allow it on the broker: a stop depends on it"
        trips_s = []
        for payload in (b"%d" % number for number in range(_TRIPS)):
            began_s = time.perf_counter()
            await client.publish(topic, payload, qos=1)
            qos = (await echo(payload)).qos
            trips_s.append(time.perf_counter() - began_s)
        yield Outcome(True, "QoS 1 works.") if qos else Outcome(False, f"{step}. {cure}.")
        trip_s = statistics.median(trips_s)
        advice = " That is too slow for a steady permit. Use a broker nearer to the rig."
        is_quick = trip_s < _SLOWEST_TRIP_S
        yield Outcome(
            is_quick, f"A round trip takes {trip_s * 1e3:.2g} ms.{advice * (not is_quick)}"
        )
        step = "A retained message did not come back"
        cure = "Turn retained messages on: a controller that connects late must get the stop"
        await client.unsubscribe(topic)
        await client.publish(topic, b"kept", qos=1, retain=True)
        try:
            await asyncio.sleep(_STORING_S)
            await client.subscribe(topic, qos=1)
            await echo(b"kept")
        finally:
            await client.publish(topic, b"", qos=1, retain=True)
        yield Outcome(True, "Retained messages work.")
    except (aiomqtt.MqttError, TimeoutError) as error:
        yield Outcome(False, f"{step} ({cause_of(error) or 'no answer'}). {cure}.")


async def _overheard(
    broker: Broker, filters: list[tuple[str, int]], duration_s: float
) -> list[Message] | Outcome:
    heard = Overheard()
    try:
        async with listening(broker, filters, heard.add):
            await asyncio.sleep(duration_s)
    except InputError as error:
        return Outcome(False, str(error))
    return heard.messages


def _feed(plan: StreamPlan, heard: list[Message]) -> Iterator[Outcome]:
    """Of a stream for each asset, the first that is heard stands for all."""
    if plan.overheard:
        own = [m for m in heard if any(matches(wanted, m.topic) for wanted in plan.filters)]
        try:
            keys = (
                found_keys(plan.config.model_copy(update={"rate_hz": None}), own) if own else None
            )
        except InputError as error:
            yield Outcome(False, str(error))
            return
        text = (
            f"The feed has {listed(keys['channels'])}"
            if keys
            else f"Too few samples came. {SILENCE_ADVICE}"
        )
        yield Outcome(bool(keys), f"{text}.")
        return
    assets = (
        "/".join(message.topic.split("/")[at] for at in keys.asset_levels)
        for keys in plan.config.all_sources
        for message in (heard if plan.is_per_asset and keys.asset_levels else ())
        if matches(keys.topic, message.topic)
    )
    feed = plan.new_feed(plan.name, next(assets, None))
    taken: list[tuple[float, Batch]] = []
    for message in heard:
        for index, source in enumerate(feed.sources):
            if any(matches(wanted, message.topic) for wanted in source.filters):
                feed.receive(index, message)
                while batch := feed.take(message.steady_s):
                    taken.append((message.epoch_s, batch))
    for reason, count in (+feed.dropped).items():
        if reason not in _HARMLESS_DROPS:
            why = ADVICE.get(reason) or feed.tally.examples.get(
                reason, "See docs/reference/wire-formats.md"
            )
            yield Outcome(False, f"{count:,} skipped as {reason}: {why.rstrip('.')}.")
    if silent := [s.topic for s in feed.sources if s.first_heard_s is None and not s.context]:
        yield Outcome(
            False,
            f"no sample came on '{silent[0]}'. {SILENCE_ADVICE}. For a slow feed, listen longer "
            "with --duration.",
        )
    if problem := feed.misnamed():
        yield Outcome(False, f"{problem}.")
    elif taken and not silent:
        yield Outcome(True, "every channel arrives.")
    if taken:
        yield from _timing(plan, taken, None if feed.merger else _stamped_hz(plan, feed, heard))


def _stamped_hz(plan: StreamPlan, feed: Feed, heard: list[Message]) -> float | None:
    """By the sender's own stamps, since the feed lays them out at the rate that it expects."""
    source = feed.sources[0]
    own = [m for m in heard if any(matches(wanted, m.topic) for wanted in source.filters)]
    found = tried(plan.config.all_sources[0], source.topic, own, None).heard
    if all(samples.times[-1] == arrived_s for arrived_s, samples in found):
        return None
    times = np.concatenate([samples.times for _, samples in found])
    return measured_rate_hz(times) if (np.diff(times) > 0).all() else None


def _timing(
    plan: StreamPlan, taken: list[tuple[float, Batch]], stamped_hz: float | None
) -> Iterator[Outcome]:
    wanted_hz = plan.pipeline.input_rate_hz
    rate_hz = stamped_hz or measured_rate_hz(np.concatenate([batch.times for _, batch in taken]))
    arrivals_s, stamps_s = np.array([(at_s, batch.times[-1]) for at_s, batch in taken]).T
    pace = 1.0
    if np.ptp(arrivals_s) > _FEWEST_FOR_PACE_S and len(taken) > 2:
        pace = float(np.polyfit(arrivals_s - arrivals_s[0], stamps_s - stamps_s[0], 1)[0])
    if rate_hz is None:
        yield Outcome(None, "too few samples came to tell the rate. Listen longer with --duration.")
    elif not same_rate(rate_hz, wanted_hz):
        yield Outcome(
            False,
            f"it comes at {rate_hz:.4g} Hz, not {wanted_hz:g} Hz. Set rate_hz and time_unit to "
            "what is sent, or train at that rate.",
        )
    elif abs(pace - 1) > _PACE_WITHIN:
        yield Outcome(
            False,
            f"its samples' time runs at {pace:.2g} times the real one. Check rate_hz, and the "
            "sender's clock.",
        )
    else:
        yield Outcome(True, f"it comes at {rate_hz:.4g} Hz.")
    if stamps_s[-1] < EARLIEST_EPOCH_S:
        yield Outcome(True, "it is stamped by a run's own clock.")
        return
    keys, age_s = plan.config, float(np.median(arrivals_s - stamps_s))
    most_s = keys.max_data_age_s or (keys.max_lag_s if plan.can_stop else _AGE_WITHOUT_STOP_S)
    cure = " Synchronise the clocks, or set timezone if the stamps are local time."
    side = "behind" if age_s > 0 else "ahead of"
    is_near = abs(age_s) <= most_s
    text = f"its stamps are {abs(age_s):.3f} s {side} this computer's clock.{cure * (not is_near)}"
    yield Outcome(is_near, text)
