"""`init` and the Python scorer on the flume's recordings, beside an earlier release."""

import io
import json
import os
import subprocess
import sys
import tarfile
import time

from benchmarks.quality.table import Table, dataset
from benchmarks.speed.plant import ROOT

_RELEASE = "b080341"
_BLOCK_ROWS, _ROUNDS = 250, 3
_PUSHING = f"""
import json, sys, timeit, rigwatch
model, run = rigwatch.load(sys.argv[1]), rigwatch.read(sys.argv[2])
times, values = run.times, run.select(model.scorer().channels).values

def push(rows, count):
    scorer = model.scorer()
    for row in range(0, count, rows):
        scorer.push(times[row : row + rows], values[row : row + rows])

print(json.dumps([
    min(timeit.repeat(lambda: push(rows, count), number=1, repeat=3)) / count
    for rows, count in ((1, 2000), ({_BLOCK_ROWS}, len(times)))
]))
"""


def _python(source, *arguments):
    paths = os.pathsep.join(str(source / part) for part in ("service", "training"))
    environment = os.environ | {"PYTHONPATH": paths, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=environment, check=True, capture_output=True).stdout


def measure(stage):
    archive = subprocess.run(
        ["git", "archive", _RELEASE], cwd=ROOT, check=True, capture_output=True
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(stage.folder / _RELEASE, filter="data")
    sites = {stage.folder / _RELEASE: stage.folder / "then", ROOT: stage.folder / "now"}
    init_s, pushes_s, run = [], [], min(dataset("flume/healthy").iterdir())
    for source, site in sites.items():
        started_s = time.monotonic()
        _python(source, "-m", "rigwatch", "init", dataset("flume/train"), "-o", site)
        init_s.append(time.monotonic() - started_s)
    for _ in range(1 if stage.quick else _ROUNDS):
        for source, site in sites.items():
            pushes_s.append(
                json.loads(_python(source, "-c", _PUSHING, site / "rigwatch.toml", run))
            )

    def row(name, then, now, unit):
        return [name, f"{then:.3g} {unit}", f"{now:.3g} {unit}", f"{then / now:.1f}x"]

    def push_us(kind):
        return (1e6 * min(found[kind] for found in pushes_s[side::2]) for side in (0, 1))

    rows = [
        row("`scorer.push`, one sample", *push_us(0), "µs"),
        row(f"`scorer.push`, for each sample of a block of {_BLOCK_ROWS}", *push_us(1), "µs"),
        row("`init`", *init_s, "s"),
    ]
    method = (
        "Each release makes a site from the flume's training runs, with torch installed, and "
        "scores a healthy run with it. Today's site has an envelope too. The scorers take "
        f"{_ROUNDS} turns, and the quickest counts. It needs the data sets and the git history."
    )
    return [Table("A real site, from Python", method, ["", _RELEASE, "Today", "As fast"], rows)]
