"""What a cluster costs beside one process, how it scales, and how soon it takes over."""

import signal
import time
from contextlib import ExitStack

from benchmarks.quality.table import Table
from benchmarks.speed.stage import cpu_s, memory_mb
from rigwatch.cluster.record import partition_of
from rigwatch.detect.bundle import save_bundle
from tests.cluster.farm import RATE_HZ, ControlRoom, Gateway, table
from tests.cluster.nodes import Cluster, wait_until_shared
from tests.support.bare_mqtt import Wire
from tests.support.processes import ServiceProcess, eventually
from tests.support.signals import trained, waves

_TURBINES, _PARTITIONS = 200, 8
_TRIAL_S, _QUICK_TRIAL_S = 10, 3
_BACKLOG_ROWS, _QUICK_BACKLOG_ROWS = 500, 200
_HISTORY_S = 12  # so that a new owner has as much to read as it ever has


def _scored(processes):
    lines = (line for p in processes for line in p.http("/metrics")[1].splitlines())
    return sum(float(s.split()[1]) for s in lines if s.startswith("rigwatch_samples_total"))


def _cost(stage, label, processes, cluster, gateway):
    """A row of CPU and memory while the gateway sends. It is a failure if they fall behind."""
    groups = [[p.process.pid for p in group] for group in (processes, cluster.nodes)]
    eventually(lambda: _scored(processes) > 50 * _TURBINES, "the warm-up")
    behind = gateway.rows_sent * _TURBINES - _scored(processes)
    before, started_s = [sum(map(cpu_s, pids)) for pids in groups], time.monotonic()
    time.sleep(_QUICK_TRIAL_S if stage.quick else _TRIAL_S)
    taken_s = time.monotonic() - started_s
    own, nodes = ((sum(map(cpu_s, p)) - s) / taken_s for p, s in zip(groups, before, strict=True))
    if gateway.rows_sent * _TURBINES - _scored(processes) - behind > RATE_HZ * _TURBINES:
        stage.failures.append(f"{label} fell behind the farm.")
    return label, own, nodes, max(map(memory_mb, groups[0]))


def _single(stage, folder, model):
    with ExitStack() as cleanup:
        cluster = Cluster(folder, cleanup, 3)
        url = f"mqtt://127.0.0.1:{cluster.nodes[0].mqtt_port}"
        service = ServiceProcess(folder, f'[broker]\nurl = "{url}"\n{table(model)}')
        cleanup.callback(service.kill)
        service.start()
        gateway = Gateway(cluster, _TURBINES, has_faults=False)
        gateway.start()
        cleanup.callback(gateway.finish)
        return _cost(stage, "One process, on MQTT", [service], cluster, gateway)


def _catch_up_rate(stage, cluster, workers, gateway):
    """Samples a second from a backlog, which gathers while the workers are away."""
    rows = _QUICK_BACKLOG_ROWS if stage.quick else _BACKLOG_ROWS
    for worker in workers:
        worker.kill()

    def stored():
        return cluster.ask(lambda js: js.stream_info("rigwatch-samples")).state.messages

    wire, count = Wire(cluster.nodes[0].mqtt_port), stored()
    for first in range(0, rows, 25):  # in parts, since JetStream drops what it cannot take in
        wire.send(b"".join(gateway.next_packets() for _ in range(25)))
        eventually(lambda due=count + (first + 25) * _TURBINES: stored() >= due, "the backlog")
    wire.close()

    def said(words):
        return sum(worker.log.count(words) for worker in workers)

    taken, caught_up = said("Took over"), said("up to date")
    for worker in workers:
        worker.launch()
    eventually(lambda: said("Took over") > taken, "a takeover")
    started_s = time.monotonic()
    eventually(lambda: said("up to date") >= caught_up + _PARTITIONS, "the backlog to be scored")
    taken_s = time.monotonic() - started_s
    return _scored(workers) / taken_s


def _takeovers_s(cluster, workers, gateway, cleanup):
    first, second = workers
    doomed = cluster.leader_of("rigwatch-samples")
    streams = {partition_of(f"farm-{t}", _PARTITIONS): f"farm-{t}" for t in gateway.turbines}
    room = ControlRoom(next(n for n in cluster.nodes if n is not doomed), list(streams.values()))
    cleanup.callback(room.close)
    time.sleep(max(_HISTORY_S - gateway.rows_sent / RATE_HZ, 1))
    silences_s = {"A worker ends on SIGTERM": room.silence_after(first.process.terminate)}
    first.process.wait()
    wait_until_shared([first.start("/healthz"), second], _PARTITIONS)
    silences_s["A worker is killed"] = room.silence_after(first.kill)
    wait_until_shared([first.start("/healthz"), second], _PARTITIONS)
    pause = lambda: second.process.send_signal(signal.SIGSTOP)  # noqa: E731
    silences_s["A worker is paused"] = room.silence_after(pause)
    second.process.send_signal(signal.SIGCONT)
    eventually(lambda: "Lost the lease" in second.log)
    wait_until_shared(workers, _PARTITIONS)
    silences_s["The node that leads the samples is killed"] = room.silence_after(doomed.kill)
    gateway.finish()
    stored = cluster.ask(lambda js: js.stream_info("rigwatch-samples")).state.messages
    return silences_s, (gateway.rows_sent - stored / _TURBINES) / RATE_HZ


def _workers(stage, folder, model, count, *, for_takeover=False):
    with ExitStack() as cleanup:
        cluster = Cluster(folder, cleanup, 3)
        text = cluster.config() + table(model)
        workers = [cluster.worker(f"w{number}", text).start("/healthz") for number in range(count)]
        wait_until_shared(workers, _PARTITIONS)
        gateway = Gateway(cluster, _TURBINES, has_faults=False)
        gateway.start()
        cleanup.callback(gateway.finish)
        if for_takeover:
            return _takeovers_s(cluster, workers, gateway, cleanup)
        cost = _cost(stage, f"{count} worker{'s' * (count > 1)}", workers, cluster, gateway)
        gateway.finish()
        return cost, _catch_up_rate(stage, cluster, workers, gateway)


def measure(stage):
    model, folders = stage.folder / "model", [stage.folder / str(number) for number in range(4)]
    save_bundle(trained("pca-lstm", [waves(0, 600, RATE_HZ)]), model)
    for folder in folders:
        folder.mkdir()
    single = _single(stage, folders[0], model)
    (one, one_rate), (two, two_rate) = (_workers(stage, folders[n], model, n) for n in (1, 2))
    rates = ["", f"{one_rate:,.0f}", f"{two_rate:,.0f}, {two_rate / one_rate:.2f}x"]
    setting = (
        f"{_TURBINES} simulated turbines send three channels at {RATE_HZ:g} Hz, one JSON sample a "
        "message, to the MQTT listener of three nats-server nodes on loopback. Each has the "
        f"default `pca-lstm` and a limit. There are {_PARTITIONS} partitions and three replicas."
    )
    costs = Table(
        "A cluster beside one process",
        f"{setting} Catching up is timed from the first lease taken until every partition is up to "
        "date with a stored backlog, and counts the samples of the rebuild. "
        "The nodes share the cores with the workers.",
        [
            "Run by",
            "Share of a core",
            "The nodes' share",
            "Memory each, MB",
            "Catching up, samples/s",
        ],
        [
            [label, f"{own:.0%}, {own / single[1]:.2f}x", f"{nodes:.0%}", f"{mb:.0f}", rate]
            for (label, own, nodes, mb), rate in zip((single, one, two), rates, strict=True)
        ],
    )
    silences_s, lost_s = _workers(stage, folders[3], model, 2, for_takeover=True)
    takeovers = Table(
        "Takeover",
        "The same farm on two workers, once for each event. The figure is the longest gap in the "
        "permit of one stream from each partition, so it includes the lease, the rebuild and "
        f"catching up. Losing the node also lost {lost_s:.1f} s of samples.",
        ["Event", "Seconds without a permit"],
        [[event, f"{s:.1f}"] for event, s in silences_s.items()],
    )
    return [costs, takeovers]
