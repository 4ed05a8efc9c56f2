"""Sites as users make them, shared by the studies of one run."""

import shutil
import tempfile
import time
import weakref
from functools import cache
from pathlib import Path

import rigwatch
from benchmarks.quality.table import dataset
from rigwatch.cli import main
from rigwatch.recordings import read_recording


def command(*arguments):
    try:
        main([str(argument) for argument in arguments])
    except SystemExit as ending:
        if ending.code:
            raise


def recordings(pattern):
    folder, _, names = pattern.rpartition("/")
    return [read_recording(path) for path in sorted(dataset(folder).glob(names))]


class Site:
    def __init__(self, *arguments):
        self.config = Path(tempfile.mkdtemp()) / "rigwatch.toml"
        weakref.finalize(self, shutil.rmtree, self.config.parent)
        started_s = time.process_time()
        command("init", *arguments, "-o", self.config.parent)
        self.cpu_s = time.process_time() - started_s
        command("check", self.config)

    @property
    def model(self):
        return rigwatch.load(self.config)

    @property
    def stopping(self):
        """The bundles that stop the rig."""
        return [b for b in self.model.bundles if b.manifest.kind in ("pca-lstm", "envelope")]


@cache
def site_of(rig):
    return Site(dataset(f"{rig}/train"))
