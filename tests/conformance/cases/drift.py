from rigwatch.backtest.inject import Fault, inject
from tests.conformance.case import Case
from tests.support.signals import job_of, waves


def _with_warming(recording):
    return recording.with_channel("temperature", "C", 20 + 0.01 * recording.times)


CASES = [
    Case(
        "default",
        lambda _: job_of("drift", [_with_warming(waves(0, 120))], false_alarms_per_day=0.01),
        lambda: inject(_with_warming(waves(1, 40)), Fault("gain", "Fy", 25.0, ramp_s=5.0)),
    )
]
