"""Healthy runs of the simulated rig: steady ones for drift, and all of its life for the stop."""

from rigwatch.recordings import write_recording
from rigwatch.simulate.rig import Options, simulate, varied_run
from rigwatch_training.data import Sources
from rigwatch_training.job import Job


def jobs(scratch):
    def written(options):
        path = scratch / f"simulated-rig-{options.seed}.csv"
        write_recording(path, simulate(options))
        return path

    steady = [written(Options(duration_s=300, seed=seed)) for seed in (101, 102, 103)]
    varied = [written(varied_run(seed)) for seed in range(104, 110)]
    yield "rig", Job("pca-lstm", Sources(steady + varied), options={"lstm": True})
    yield "rig-envelope", Job("envelope", Sources(steady + varied))
    yield "rig-drift", Job("drift", Sources(steady))
