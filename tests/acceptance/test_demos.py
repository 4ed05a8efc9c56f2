import os
import subprocess
import sys
import zipfile
from importlib.metadata import Distribution
from pathlib import Path

import pytest

from rigwatch.recordings import write_recording
from rigwatch.simulate.scenario import SIMULATORS
from tests.support.processes import rigwatch
from tests.support.signals import waves

# Runs the command line from the wheel alone, as if no extra were installed.
WITHOUT_TRAINING = """
import sys
from importlib.machinery import PathFinder

class WithoutExtras(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        is_absent = name in ("torch", "moorpy", "pandas", "pyarrow", "nats")
        return None if is_absent else super().find_spec(name, path, target)

sys.meta_path[sys.meta_path.index(PathFinder)] = WithoutExtras
import rigwatch.cli, rigwatch_training
assert "unpacked" in rigwatch.__file__ and "unpacked" in rigwatch_training.__file__
rigwatch.cli.main()
"""
CPU_TORCH = "pip install torch --index-url https://download.pytorch.org/whl/cpu"


@pytest.mark.long
def test_the_wheel_runs_the_demo_and_makes_a_site_without_the_checkout_or_torch(tmp_path):
    build = [
        sys.executable,
        "-m",
        "hatchling",
        "build",
        "--target",
        "wheel",
        "--directory",
        tmp_path,
    ]
    subprocess.run(build, cwd=Path(__file__).parents[2], check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "unpacked")
    (metadata,) = (tmp_path / "unpacked").glob("*.dist-info")
    plain = [need for need in Distribution.at(metadata).requires if "extra" not in need]
    assert {"numba", "onnx", "scikit-learn"} <= {need.partition(">")[0] for need in plain}
    assert not any("torch" in need for need in plain)

    def run(*arguments):
        environment = os.environ | {
            "PYTHONPATH": str(tmp_path / "unpacked"),
            "XDG_CACHE_HOME": str(tmp_path / "cold"),
        }
        command = [sys.executable, "-c", WITHOUT_TRAINING, *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    demo = run("demo")
    assert demo.returncode == 0, demo.stdout
    (only_line,) = demo.stderr.splitlines()
    assert "is compiling" in only_line
    for expected in ("blaming RotTorq", "Measured delay", "Margin to the strike", "rig is saved"):
        assert expected in demo.stdout

    for seed in range(4):
        write_recording(tmp_path / f"run-{seed}.csv", [waves(seed, 30)])
    made = run("init", "run-[012].csv", "-o", "site")
    assert made.returncode == 0, made.stderr
    assert "Without torch, it did not try" in made.stderr
    assert CPU_TORCH in made.stderr
    learnt = run("learn", "site/rigwatch.toml", "run-3.csv")
    assert (learnt.returncode, "Saved." in learnt.stdout) == (0, True), learnt.stderr
    for network in (["cae"], ["pca-lstm", "--preset", "paper"], ["pca-lstm", "--set", "lstm=true"]):
        training = run("train", *network, "run-0.csv", "-o", "model")
        assert (training.returncode, CPU_TORCH in training.stderr) == (2, True)


@pytest.mark.parametrize("plant", [plant for plant in SIMULATORS if plant != "rig"])
@pytest.mark.long
def test_each_plant_has_a_demo_that_flags_its_fault(plant):
    demo = rigwatch("demo", plant)
    assert (demo.returncode, demo.stderr) == (0, ""), demo.stdout
    assert "The simulated fault was flagged" in demo.stdout
