from tests.conformance.case import Case, with_higher_thresholds
from tests.support.signals import job_of
from tests.tower.plant import ringing


def _shifted_and_louder():
    recording = ringing(1, 6000, hz=3.0, from_row=3300)
    recording.values[3300:] *= 100
    return recording


def _case(preset, steps, *room):
    options = {"window_s": 30, "steps": steps}
    return Case(
        preset,
        lambda _: job_of("cae", [ringing(0, 30_000)], preset=preset, options=options),
        _shifted_and_louder,
        *room,
    )


CASES = [_case("default", 20), _case("paper", 60, with_higher_thresholds)]
