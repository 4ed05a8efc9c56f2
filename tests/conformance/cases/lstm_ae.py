from rigwatch.backtest.inject import Fault, inject
from tests.conformance.case import Case
from tests.converter.farm import QUICK, farm
from tests.support.signals import job_of


def _case(name, turbines, preset, updates):
    options = {**QUICK, "updates": updates}
    fault = Fault("dead", "C/speed" if turbines else "speed", 300 * 600.0, 40 * 600.0)
    return Case(
        name,
        lambda _: job_of("lstm-ae", [farm(0, turbines=turbines)], preset=preset, options=options),
        lambda: inject(farm(1, 400, turbines), fault),
    )


CASES = [
    _case("turbine", "", "default", 60),
    _case("fleet", "ABC", "default", 60),
    _case("paper-turbine", "", "paper", 60),
    _case("paper-fleet", "ABC", "paper", 40),
]
