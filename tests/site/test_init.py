"""`rigwatch init`, from the README's own lines to a stop, and on data of other shapes."""

import re
import shlex
import shutil
import subprocess
import sys
import time
import tomllib
from contextlib import chdir
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import rigwatch
from rigwatch.backtest.inject import Fault, inject
from rigwatch.recordings import write_recording
from rigwatch.simulate.scenario import simulate
from tests.site.made_up import basin_run, with_spike
from tests.support.command import command
from tests.support.processes import ServiceProcess, eventually, free_port
from tests.support.signals import recording_of

pytestmark = pytest.mark.xdist_group("init")

README = (Path(__file__).parents[2] / "README.md").read_text(encoding="utf-8")


def readme_line(name):
    """The arguments of the README's first such command."""
    return shlex.split(re.search(rf"rigwatch ({name} [^`#\n]*)", README)[1])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("readme")
    for seed in range(3):
        write_recording(folder / "healthy" / f"{seed}.csv", [basin_run(seed)])
    with chdir(folder):
        done = command(*readme_line("init"), "--stop")
    assert done.status == 0, done.err
    return folder, done


@pytest.fixture
def site(made, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(made[0] / "site", tmp_path / "site")


def test_the_readmes_path_ends_in_a_stop(site, connect, cleanup):
    # The site is armed from the start, and the ports are free ones. The rest is the README's.
    port, config = free_port(), (site / "rigwatch.toml").read_text()
    service = ServiceProcess(site, config.replace("[broker]", f"[broker]\nembedded_port = {port}"))
    run = [sys.executable, "-m", "rigwatch", *readme_line("run")]
    service.process = subprocess.Popen(run, stderr=subprocess.DEVNULL)
    cleanup.callback(service.process.wait)
    cleanup.callback(service.process.terminate)
    eventually(lambda: service.http("/readyz")[0] == 200)
    rig = connect(port)

    faulty = inject(basin_run(7, 4), Fault("step", "Fy", 3.0, size=-5))
    write_recording(Path("other.csv"), [with_spike(faulty, "G3", 2.0, 1.0)])
    assert command(*readme_line("publish"), "--broker", f"mqtt://127.0.0.1:{port}").status == 0
    stop = rig.wait("rigwatch/rig/estop", stop=True).json
    assert (stop["time"], stop["channels"][0]) == (3.0, "Fy")


def test_it_shows_progress_and_warns_that_an_armed_budget_is_extrapolated(made):
    _, done = made
    assert "Trying pca-lstm" in done.err
    assert re.search("Warning: The stop is armed after only .* is extrapolated", done.err)
    assert "Next: rigwatch run site/rigwatch.toml" in done.out


def test_an_envelope_stops_an_overload_that_builds_too_smoothly_for_pca_lstm(made, site):
    assert made[1].out.startswith("The stop is armed, and protects the rig once it is wired")
    slow = basin_run(8, 60)
    slow.column("My")[:] += 10 * (1 - np.cos(np.pi * slow.times / 60))
    events = rigwatch.load(site / "rigwatch.toml").replay(slow).events
    assert next(event.point for event in events if event.action == "stop") == "envelope"
    assert "Trips on a move of" in (site / "report.html").read_text()


def test_learn_widens_the_envelope_for_larger_waves(site):
    def trips():
        return rigwatch.load(site / "models" / "envelope").replay(larger(8)).events

    def larger(seed):
        return inject(basin_run(seed), Fault("gain", "Fx", 0.0, size=2.5))

    assert trips()
    write_recording(Path("steep.csv"), [larger(9)])
    assert command("learn", site / "rigwatch.toml", "steep.csv").status == 0
    assert not trips()


def test_check_says_how_to_add_an_envelope_where_nothing_bounds_the_rig(made, site):
    config = site / "rigwatch.toml"
    whole = config.read_text()
    assert "neither an envelope" not in command("check", config).err
    config.write_text(whole.replace('envelope"\naction = "stop"', 'envelope"\naction = "alarm"'))
    advice = re.search(
        r"neither an envelope.* 'rigwatch (train .*?)'", command("check", config).err
    )
    shutil.rmtree(site / "models" / "envelope")
    with chdir(site):
        assert command(*advice[1].replace("FILE...", str(made[0] / "healthy")).split()).status == 0
    config.write_text(whole)
    assert command("check", config).status == 0


@pytest.mark.parametrize(
    ("channels", "start"),
    [
        ({"WP_1": "sea", "WP_2": "sea"}, "This site may miss every fault of the rig"),
        ({"Fx": "noise", "Fy": "noise"}, "This site will catch little"),
    ],
)
@pytest.mark.long
def test_a_doubtful_site_says_so_in_its_first_line(channels, start, tmp_path):
    random = np.random.default_rng(0)
    for number in range(3):
        made_up = {
            name: basin_run(number).column("Fx") * (what == "sea") + random.standard_t(3, 2000) / 99
            for name, what in channels.items()
        }
        write_recording(tmp_path / "runs" / f"{number}.csv", [recording_of(100, **made_up)])
    done = command("init", tmp_path / "runs", "-o", tmp_path / "site", "--stop")
    assert done.out.startswith(start)
    assert f"<strong>{start}" in (tmp_path / "site" / "report.html").read_text()


def test_the_suggested_limits_work_once_they_are_uncommented(site):
    config = site / "rigwatch.toml"
    head, mark, limits = config.read_text().partition("# [[streams.rig.limits]]")
    config.write_text(head + re.sub(r"(?m)^# ", "", mark + limits))
    assert command("check", config).status == 0
    model = rigwatch.load(config)
    assert not model.replay(basin_run(8)).events
    events = model.replay(with_spike(basin_run(8), "My", 12.0, 20.0)).events
    assert "limit:My" in [event.point for event in events]


@pytest.mark.parametrize("entry", ["rigwatch.toml", "models", "report.html", "training"])
def test_it_never_overwrites_a_site(entry, tmp_path):
    (tmp_path / entry).write_text("mine")
    done = command("init", "none.csv", "-o", tmp_path)
    assert (done.status, [path.read_text() for path in tmp_path.iterdir()]) == (2, ["mine"])
    assert "never overwrites" in done.err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "Give healthy recordings, or --from-feed"),
        (("--from-feed",), "needs the --topic"),
        (("--topic", "lab/daq", "--stop"), "--stop needs healthy recordings"),
        (("a.csv", "--faults", "slow.csv", "a.csv"), "both as healthy and as faults: a.csv"),
        (("a.csv", "--duration", "5s"), "--duration goes with --from-feed"),
        (("a.csv", "--topic", "rigwatch/#"), "would read rigwatch's own messages"),
        (("a.csv", "slow.csv"), "Give files of one rate"),
        (("slow.csv", "--stop"), "this data is sampled every 10 min"),
        (("a.csv", "--channels", "Fz"), "no channel 'Fz'"),
        (("short.csv",), "too little"),
    ],
)
def test_bad_input_is_explained_and_leaves_no_site(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = basin_run(0, 5)
    write_recording(Path("a.csv"), [run])
    write_recording(Path("slow.csv"), [replace(run, times=run.times * 60_000)])
    write_recording(Path("short.csv"), [run.between(0, 0.2)])
    done = command("init", *arguments, "-o", "site")
    assert done.status == 2
    assert message in done.err
    assert not Path("site").exists()


@pytest.mark.long
def test_a_fleet_gets_a_model_of_its_normal_behaviour_and_no_stop(tmp_path):
    write_recording(tmp_path / "farm.csv", simulate("wind-farm", duration_s=45 * 86_400))
    done = command(
        "init", tmp_path / "farm.csv", "-o", tmp_path / "site", "--topic", "farm/+/scada"
    )
    assert done.status == 0, done.err
    assert "could not be trained" not in done.out
    checked = command("check", tmp_path / "site" / "rigwatch.toml").out
    assert "normal-behaviour: alarm" in checked
    assert "joins the assets" in checked
    assert "never stops the rig" in checked


@pytest.mark.long
def test_it_records_a_feed_first_and_starts_in_shadow_whatever_its_channels_are_called(
    tmp_path, mosquitto, connect, cleanup
):
    odd, random = 'a"\\ <b>#', np.random.default_rng(0)
    run = recording_of(200, **{odd: np.sin(np.arange(4000) / 9) + random.normal(0, 0.01, 4000)})
    write_recording(tmp_path / "old.csv", [run])
    sender = [sys.executable, "-m", "rigwatch", "publish", tmp_path / "old.csv", "--restamp"]
    heard = connect(mosquitto.port, "lab/7")
    process = subprocess.Popen([*sender, "--topic", "lab/7", "--broker", mosquitto.url])
    cleanup.callback(process.wait)
    cleanup.callback(process.kill)
    assert heard.wait("lab/7").json["t"] == pytest.approx(time.time(), abs=30)

    site = tmp_path / "site"
    options = ("--topic", "lab/7", "--broker", mosquitto.url, "--duration", "5")
    done = command("init", "--from-feed", *options, "-o", site)
    assert done.status == 0, done.err
    config = tomllib.loads((site / "rigwatch.toml").read_text())
    stream = config["streams"]["rig"]
    assert (config["broker"]["url"], stream["topic"]) == (mosquitto.url, "lab/7")
    assert (stream["mode"], stream["detectors"][0]["action"]) == ("shadow", "stop")
    assert rigwatch.load(site / "rigwatch.toml").channels == (odd,)
    assert len(rigwatch.read(site / "recordings" / "feed-1.csv").times) > 500
    assert "<b>" not in (site / "report.html").read_text()


def test_help_groups_the_commands_and_gives_a_starting_point():
    text = command("--help").out
    assert text.index("rigwatch init") < text.index("Get started:") < text.index("Look back:")
    assert "..." not in text.partition("Options:")[2]


@pytest.mark.parametrize(
    ("subject", "line"),
    [
        (("read",), r"date_order .*\[dmy mdy ymd\]"),
        (("simulate", "rig"), r"speed_rpm +85 "),
        (("train", "drift"), r"rezero +false "),
        (("cases",), r"noise +realistic "),
    ],
)
def test_the_keys_of_set_and_read_are_listed(subject, line):
    assert re.search(line, command("keys", *subject).out)
