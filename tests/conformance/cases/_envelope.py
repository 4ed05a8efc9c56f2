from rigwatch.backtest.inject import Fault, inject
from tests.conformance.case import Case
from tests.support.signals import job_of, waves

CASES = [
    Case(
        "default",
        lambda _: job_of("envelope", [waves(seed, 30) for seed in range(3)]),
        lambda: inject(waves(7, 40), Fault("gain", "Fy", 25.0, size=3.0, ramp_s=10.0)),
    )
]
