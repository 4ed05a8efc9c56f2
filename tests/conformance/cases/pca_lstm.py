from rigwatch.backtest.inject import Fault, inject
from tests.conformance.case import Case, with_higher_thresholds
from tests.support.signals import job_of, waves


def _case(preset, *room):
    return Case(
        preset,
        lambda _: job_of("pca-lstm", [waves(0, 40)], preset=preset, options={"epochs": 3}),
        lambda: inject(waves(1, 20), Fault("step", "Fy", 15.0, size=16.0)),
        *room,
    )


CASES = [
    _case("default"),
    *(_case(preset, with_higher_thresholds) for preset in ("1pc", "mpc")),
    Case(
        "slow-fault",
        lambda _: job_of("pca-lstm", [waves(0, 200)], preset="linear"),
        lambda: inject(waves(1, 60), Fault("step", "Fy", 40.0, size=1.0, rise_s=2.0)),
    ),
]
