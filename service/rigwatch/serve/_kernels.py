"""Makes every kernel ready at the start, so that not even a reload compiles while samples flow."""

from pathlib import Path

from rigwatch._compiled import Kernel
from rigwatch.detect._drift_verdict import judge_drift
from rigwatch.detect._envelope.kernel import judge_rows
from rigwatch.detect.collapse import compare_swings, scale_swings
from rigwatch.detect.pca_lstm._fast import judge_fast
from rigwatch.detect.pca_lstm._slow import judge_slowly
from rigwatch.dsp.running import run_means
from rigwatch.pipeline._limit_scores import score_limits
from rigwatch.pipeline.health import check_sensors
from rigwatch.pipeline.stillness import check_stillness

KERNELS = (
    *(judge_fast, judge_slowly, judge_rows),
    *(run_means, scale_swings, compare_swings, judge_drift),
    *(score_limits, check_sensors, check_stillness),
)


def load_kernels(state: Path | None = None) -> None:
    """An account without a home keeps them in its `state` folder."""
    Kernel.spare_folders[:] = [state / "kernels"] if state else []
    for each in KERNELS:
        _ = each.run
