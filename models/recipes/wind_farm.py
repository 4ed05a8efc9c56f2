"""A simulated year of three turbines, with its stops, lost data and impossible values left in."""

from rigwatch.recordings import write_recording
from rigwatch.simulate.scenario import simulate
from rigwatch.timetext import DAY_S
from rigwatch_training.data import Sources
from rigwatch_training.job import Job


def jobs(scratch):
    path = scratch / "simulated-wind-farm.csv"
    write_recording(path, simulate("wind-farm", duration_s=365 * DAY_S, seed=101))
    yield "wind-farm", Job("normal-behaviour", Sources([path]))
