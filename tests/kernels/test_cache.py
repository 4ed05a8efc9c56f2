"""A kernel is ready whatever state its cache is in, and none is compiled once samples flow."""

import os
import shutil
import subprocess
import sys

import pytest
from platformdirs import user_cache_path

from rigwatch.serve._kernels import KERNELS

INNER = """
from rigwatch._compiled import loop
FACTOR = {factor}
@loop
def scaled(x: float) -> float:
    return FACTOR * x
"""
OUTER = """
from inner import scaled
from rigwatch._compiled import kernel
@kernel
def outer(x: float) -> float:
    return scaled(x) + 1
"""


def python(script, *arguments, cwd=None, **variables):
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"} | variables
    command = [sys.executable, "-c", script, *map(str, arguments)]
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache by XDG_CACHE_HOME")
@pytest.mark.long
def test_a_cold_warm_stale_damaged_or_unwritable_cache_gives_the_right_result(tmp_path):
    def outcome(cache="cache", before=""):
        script = f"{before}from outer import outer; print(outer.run(10.0))"
        done = python(script, cwd=tmp_path, XDG_CACHE_HOME=str(tmp_path / cache))
        return float(done.stdout), "is compiling" in done.stderr

    (tmp_path / "inner.py").write_text(INNER.format(factor=2))
    (tmp_path / "outer.py").write_text(OUTER)
    assert (outcome(), outcome()) == ((21, True), (21, False))

    (tmp_path / "inner.py").write_text(INNER.format(factor=3))
    assert outcome() == (31, True)

    (archive,) = (tmp_path / "cache" / "rigwatch" / "kernels").iterdir()
    whole = archive.read_bytes()
    middle = len(whole) // 2
    for damaged in (
        whole[:middle],
        whole[:middle] + bytes(255 - b for b in whole[middle:][:9]) + whole[middle + 9 :],
    ):
        archive.write_bytes(damaged)
        assert outcome() == (31, True)
    assert outcome() == (31, False)

    assert outcome("outer.py/is-no-folder") == (31, True)
    assert outcome(before="import tempfile; tempfile.tempdir = 'absent'; ") == (31, True)
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.skipif(sys.platform != "linux", reason="it moves the cache by XDG_CACHE_HOME")
def test_a_service_without_a_home_finds_its_kernels_in_its_state_folder(
    tmp_path, service_with, mosquitto, monkeypatch
):
    """As under the systemd unit, which lets it write nowhere else."""
    shutil.copytree(user_cache_path("rigwatch") / "kernels", tmp_path / "state" / "kernels")
    lost = [*(tmp_path / "state" / "kernels").glob("run_means-*")]
    for archive in lost:
        archive.unlink()
    monkeypatch.setenv("XDG_CACHE_HOME", f"{__file__}/is-no-folder")
    stream = '[streams.rig]\ntopic = "daq"\nrate_hz = 10\nchannels = ["x"]'
    service = service_with(f'[broker]\nurl = "{mosquitto.url}"\n{stream}').start()
    assert "is compiling" in service.log
    assert any(archive.exists() for archive in lost)


def test_the_service_loads_every_kernel_that_a_detector_or_check_can_call():
    script = """
import gc, pkgutil, importlib, rigwatch.detect, rigwatch.pipeline
from rigwatch._compiled import Kernel
for package in (rigwatch.detect, rigwatch.pipeline):
    for module in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        importlib.import_module(module.name)
print(*(each.function.__name__ for each in gc.get_objects() if type(each) is Kernel))
"""
    assert sorted(python(script).stdout.split()) == sorted(k.function.__name__ for k in KERNELS)


def test_commands_that_score_nothing_do_not_import_numba(tmp_path):
    script = """
import sys
from rigwatch.cli import main
for line in sys.argv[1:]:
    try:
        main(line.split())
    except SystemExit as ending:
        assert not ending.code, line
assert "numba" not in sys.modules
"""
    commands = [
        "--help",
        "keys train pca-lstm",
        "simulate rig --duration 5 -o rig.csv",
        "simulate converter --duration 600 -o converter.csv",
        "inspect rig.csv",
    ]
    python(script, *commands, cwd=tmp_path)
