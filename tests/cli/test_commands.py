import csv
from dataclasses import replace
from pathlib import Path

import pytest

from rigwatch.detect.bundle import load_bundle
from rigwatch.recordings import read_recording, write_recording
from tests.support.command import command
from tests.support.signals import waves

CONFIG = """
[streams.rig]
topic = "daq"
[[streams.rig.detectors]]
model = "../model"
action = "stop"
[[streams.rig.limits]]
channel = "My"
max = 13.9
"""


def test_inspect_gives_rows_rate_and_channels():
    Path("log.csv").write_text("Rig 4\n\nTime [s],Fx [N]\n0,1\n0.5,\n1,3\n")
    (facts,) = command("inspect", "log.csv", "--json").json
    assert (facts["rows"], facts["rate_hz"]) == (3, 2.0)
    assert (
        facts["channels"][0].items()
        >= {"name": "Fx", "unit": "N", "mean": 2.0, "missing": 1}.items()
    )
    assert "3 rows at 2 Hz" in command("inspect", "log.csv").out


def test_inspect_lists_a_table_with_no_time_and_says_so():
    Path("table.csv").write_text("a,b\n5,4\n2,9\n7,6\n")
    result = command("inspect", "table.csv", "--json")
    assert result.json[0]["rate_hz"] is None
    assert "holds no time series" in result.err


def test_train_writes_a_bundle_from_the_chosen_channels_and_times():
    result = command(
        *(
            "train",
            "pca-lstm",
            "faulty.csv",
            "-o",
            "new",
            "--channels",
            "fy, Fx",
            "--from",
            1,
            "--until",
            15,
        ),
        *("--set", "epochs=2", "--persistence", "2/3", "--false-alarms", "1/h", "--seed", 4),
    )
    assert result.status == 0, result.err
    assert result.err.count("%") < 5  # no lines of progress in a pipe
    assert "seems to hold an event" not in result.err
    manifest = load_bundle(Path("new")).manifest
    assert (manifest.channel_names, manifest.persistence, manifest.seed) == (("Fy", "Fx"), "2/3", 4)
    assert manifest.calibration.false_alarms_per_day == 24
    assert (manifest.training_data[0].from_s, manifest.training_data[0].until_s) == (1, 15)
    card = Path("new/model-card.md").read_text()
    assert card.split("\n\n")[1].startswith("**Fit for a trial, but not yet proven.** It watches")
    assert "Smallest fault" in card


def test_replay_prints_a_line_of_json_for_each_file():
    healthy, faulty = command("replay", "model", "healthy.csv", "faulty.csv", "--json").json
    assert (healthy["file"], healthy["samples"], healthy["events"]) == ("healthy.csv", 2000, [])
    event = faulty["events"][0]
    assert (event["start"], event["channels"][0]) == (15.0, "Fy")
    assert event["end"] > 15
    assert event["peak"] > 1


def test_scores_have_a_row_for_each_input_row_even_a_duplicate():
    lines = Path("faulty.csv").read_text().splitlines(keepends=True)
    Path("twice.csv").write_text("".join([*lines[:501], *lines[500:]]))
    command("replay", "model", "twice.csv", "--scores", "out/scores.csv")
    with Path("out/scores.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 2001
    assert [rows[row]["score"] == "" for row in (0, 499, 500, 501)] == [True, False, True, False]
    assert [(rows[row]["time"], rows[row]["alarm"]) for row in (1500, 1501)] == [
        ("14.99", "0"),
        ("15.0", "1"),
    ]


def test_inject_then_replay_with_labels_measures_the_fault():
    command("inject", "spike", "healthy.csv", "-o", "spike.csv", "--channel", "My", "--at", 9)
    metrics = command("replay", "model", "spike.csv", "--labels", "fault", "--json").json[0][
        "metrics"
    ]
    assert (metrics["events_caught"], metrics["median_delay_s"], metrics["recall"]) == (1, 0, 1)
    assert (
        "All 2 files"
        in command("replay", "model", "spike.csv", "faulty.csv", "--labels", "fault").out
    )


def test_replay_and_check_take_a_config_with_paths_relative_to_it():
    Path("site").mkdir()
    Path("site/rig.toml").write_text(CONFIG.replace("\n", "\r\n"), encoding="utf-16", newline="")
    events = command("replay", "site/rig.toml", "faulty.csv", "--json").json[0]["events"]
    assert {(e["detector"], e["action"]) for e in events} == {
        ("pca-lstm", "stop"),
        ("limit", "alarm"),
    }
    assert "stops on rigwatch/rig/estop" in command("check", "site/rig.toml").out


def test_calibrate_changes_only_the_thresholds():
    before = load_bundle(Path("model"))
    result = command("calibrate", "model", "healthy.csv", "--false-alarms", "1/min", "-o", "looser")
    assert "Threshold E: was" in result.out
    after = load_bundle(Path("looser"))
    assert after.onnx == before.onnx == load_bundle(Path("model")).onnx
    assert after.manifest.thresholds["E"] < before.manifest.thresholds["E"]


def test_a_model_trained_through_decimation_takes_the_fast_files():
    for name, seed in (("fast.csv", 0), ("next.csv", 1)):
        write_recording(Path(name), [waves(seed, 30, rate_hz=400)])
    command("train", "pca-lstm", "fast.csv", "-o", "slow", "--rate", 100, "--preset", "linear")
    command("inject", "step", "next.csv", "-o", "step.csv", "--channel", "Fx", "--at", 20)
    assert load_bundle(Path("slow")).manifest.rate_hz == 100
    (event,) = command("replay", "slow", "step.csv", "--json").json[0]["events"]
    assert 20 <= event["start"] < 20.05


def test_plain_seconds_count_from_the_start_of_a_dated_file():
    dated = waves(3, 20)
    write_recording(Path("dated.csv"), [replace(dated, times=dated.times + 1_750_000_000)])
    command("inject", "step", "dated.csv", "-o", "step.csv", "--channel", "Fx", "--at", 15)
    command("train", "pca-lstm", "step.csv", "-o", "new", "--until", 15, "--preset", "linear")
    (result,) = command("replay", "new", "step.csv", "--from", 5, "--json").json
    assert (result["samples"], result["events"][0]["start"]) == (1500, 1_750_000_015)


def test_simulate_writes_a_labelled_recording():
    command(
        "simulate", "-o", "run.csv", "--duration", 3, "--fault", "generator-loss", "--fault-at", 2
    )
    recording = read_recording(Path("run.csv"))
    assert recording.column("fault").tolist() == [0] * 400 + [1] * 200


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train pca-lsmt healthy.csv -o new", "Did you mean 'pca-lstm'"),
        ("train pca-lstm helthy.csv -o new", "healthy.csv"),
        ("train pca-lstm healthy.csv -o new --channels Fx,Mz", "Did you mean 'My'"),
        ("train pca-lstm healthy.csv -o new --preset papr", "Did you mean 'paper'"),
        ("train pca-lstm healthy.csv -o new --set epoch=3", "Did you mean 'epochs'"),
        ("train pca-lstm healthy.csv -o new --set criterion=de-and-e", "Did you mean 'dE-and-E'"),
        ("train pca-lstm healthy.csv -o new --persistence 3/2", "1 <= k <= n"),
        ("train pca-lstm healthy.csv -o new --from 50", "its times run from 0 s to 19.99 s"),
        ("train pca-lstm healthy.csv -o new --until 0.2", "too little data"),
        ("train pca-lstm healthy.csv -o new --gate Fx>99", "while the gate"),
        ("train pca-lstm healthy.csv -o new --gate Fx", "is not a gate"),
        ("train pca-lstm healthy.csv -o new --rate 30", "whole multiple"),
        ("train pca-lstm healthy.csv slow.csv -o new", "Use files of one rate"),
        ("train pca-lstm healthy.csv -o .", "not part of a bundle"),
        ("train drift healthy.csv -o new --until 3", "Give longer recordings"),
        ("calibrate model slow.csv", "sampled at 50 Hz"),
        ("replay modl healthy.csv", "Did you mean 'model'"),
        ("replay model slow.csv", "sampled at 50 Hz, but the model expects 100 Hz"),
        ("replay model fast.csv", "pass --input-rate 200"),
        ("replay model renamed.csv", "has no channel 'Fy'. Did you mean 'F_y'"),
        ("replay model healthy.csv --from 90", "its times run from 0 s to 19.99 s"),
        ("replay model faulty.csv --labels faults", "Did you mean 'fault'"),
        ("replay model healthy.csv --scores healthy.csv", "would be lost"),
        ("replay model healthy.csv --scores o.csv --report o.csv", "the same file"),
        ("replay model healthy.csv --input-rate inf", "must be a positive number"),
        ("replay model healthy.csv --context-max-age 0", "more than 0"),
        ("inject step healthy.csv -o x.csv --channel Fx --at 1 --size nan", "finite"),
        ("replay healthy.csv model", "Name a bundle's folder"),
        ("inject stepp healthy.csv -o x.csv --channel Fx --at 1", "Did you mean 'step'"),
        ("inject step healthy.csv -o x.csv --channel Fx --at 99", "Choose --at within it"),
        ("inject spike healthy.csv -o x.csv --channel Fx --at 1 --rise 1", "no time to rise"),
        ("inject gain healthy.csv -o x.csv --channel Fx --at 1 --rise 1 --ramp 2", "Give one"),
        ("inject swap healthy.csv -o x.csv --channel Fx --at 1", "--with"),
        ("simulate rig -o x.csv --fault generator-los", "Did you mean 'generator-loss'"),
        ("simulate rig", "Give either -o"),
        ("run --model model", "both --model and --topic"),
        ("run --model model --topic a --broker http://x", "mqtt://"),
        ("demo rigg", "Did you mean 'rig'"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(arguments, message):
    write_recording(Path("slow.csv"), [waves(0, 5, rate_hz=50)])
    write_recording(Path("fast.csv"), [waves(0, 1, rate_hz=200)])
    Path("renamed.csv").write_text(Path("healthy.csv").read_text().replace("Fy", "F_y"))
    result = command(*arguments.split())
    assert (result.status, result.err.count("Error: ")) == (2, 1)
    assert message in result.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("action", "acton", "unknown key 'acton'. Did you mean 'action'"),
        ('"stop"', '"stpo"', "Did you mean 'stop'"),
        ('topic = "daq"', "", "topic"),
        ('"daq"', '"#"', "rigwatch's own messages"),
        ('"daq"', '"a/#/b"', "whole last level"),
        ("streams.rig", 'streams."my rig"', "cannot be part of a topic"),
        ('"../model"', '"C:\\Users\\model"', "Write Windows paths with /"),
        ("max = 13.9", "", "a limit needs min, max or max_rate_per_s"),
        ('"daq"', '"daq"\nrate_hz = 150', "whole multiple"),
        ('"daq"', '"daq"\nestop.stop_payload = "1"', "give both"),
    ],
)
def test_a_wrong_config_gets_one_message_and_status_2(old, new, message):
    Path("site").mkdir()
    Path("site/rig.toml").write_text(CONFIG.replace(old, new))
    result = command("check", "site/rig.toml")
    assert (result.status, result.err.count("Error: ")) == (2, 1)
    assert message in result.err


def test_a_channel_with_a_hyphen_can_be_treated():
    Path("yaw.csv").write_text(Path("healthy.csv").read_text().replace("Fy", "Yaw-1"))
    done = command(
        "train", "pca-lstm", "yaw.csv", "--preset", "linear", "-o", "new", "--treat", "Yaw-1=angle"
    )
    assert done.status == 0, done.err
    assert {c.name: c.kind for c in load_bundle(Path("new")).manifest.channels}["Yaw-1"] == "angle"


def test_a_fault_after_the_end_of_a_simulation_is_called_out():
    arguments = [
        "simulate",
        "rig",
        "-o",
        "x.csv",
        "--duration",
        "2",
        "--fault",
        "imbalance",
        "--fault-at",
    ]
    assert "stays healthy" in command(*arguments, 10).err
    assert "stays healthy" not in command(*arguments, 1).err


def test_a_sites_folder_is_not_taken_for_a_broken_model():
    Path("site").mkdir()
    Path("site/rigwatch.toml").touch()
    assert "is a site" in command("replay", "site", "healthy.csv").err
