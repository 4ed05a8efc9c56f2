"""What an envelope's manifest says under `preprocessing`."""

from pydantic import Field, NonNegativeFloat, PositiveFloat

from rigwatch.validation import StrictModel

STATISTICS = ("size", "change")


class Settings(StrictModel):
    hop_samples: int = Field(ge=1)  # the run's levels are worked out once in so many rows
    # For each channel, in its own unit:
    healthy_lows: list[float]  # without wild readings, unlike the manifest's own
    healthy_highs: list[float]
    healthy_moves: list[NonNegativeFloat]  # the furthest that it moved within a healthy run
    fades_per_hop: list[NonNegativeFloat]  # of the run's lowest and highest level, inwards
    # These repeat the graph's, for the kernel.
    size_bounds: list[PositiveFloat]
    move_bounds: list[PositiveFloat]
    per_held_level: list[float]  # 1 over the healthy extreme of a channel that holds a level
