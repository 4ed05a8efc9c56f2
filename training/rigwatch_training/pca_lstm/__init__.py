"""Trains pca-lstm: the default model, or one of the published ones."""

from pydantic import Field

from rigwatch.detect.pca_lstm import Criterion
from rigwatch.validation import StrictModel
from rigwatch_training._networks import require_torch
from rigwatch_training.job import Job, Trained
from rigwatch_training.pca_lstm.default import train_default
from rigwatch_training.selection import moving_channels

PRESETS = ("default", "linear", "paper", "1pc", "mpc")


class Options(StrictModel):
    criterion: Criterion = Field(
        "dE-and-E",
        description="What must pass its threshold for a trip: E is the prediction error, and dE is "
        "its rate of change.",
    )
    epochs: int | None = Field(
        None,
        ge=1,
        description="How many times the LSTM (the neural network) is trained on all the data.",
    )
    slow_scales: bool = Field(
        True,
        description="Also look for faults that build over many samples. With false, it sees only "
        "sudden jumps.",
    )
    lstm: bool | None = Field(
        None,
        description="Whether to add an LSTM (a neural network): true or false. Default: only if it "
        "catches more faults.",
    )


def train(job: Job) -> Trained:
    options = job.read_options(Options)
    data = moving_channels(job)
    if job.preset in ("default", "linear"):
        return train_default(
            job, data, options.criterion, options.epochs, options.slow_scales, options.lstm
        )
    require_torch(f"The preset '{job.preset}'")
    from rigwatch_training.pca_lstm.published import train_published

    return train_published(job, data, options.criterion, options.epochs)
