"""What a pipeline hands to the one that replaces it in the middle of a run."""

from dataclasses import dataclass


@dataclass(frozen=True)
class RunSoFar:
    newest_s: float  # the stamp of the last sample
    epoch_s: float  # when that came
    levels: dict[str, tuple[float, float]]  # each channel's lowest and highest

    def pause_s(self, stamp_s: float, epoch_s: float) -> float:
        """How long the run went unseen before this sample, or 0 if its clock has begun anew."""
        if not self.newest_s < stamp_s < float("inf"):
            return 0.0
        return max(stamp_s - self.newest_s, epoch_s - self.epoch_s)
