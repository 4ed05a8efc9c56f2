from rigwatch.timetext import DAY_S
from tests.conformance.case import Case
from tests.scada.site import turbines, windy
from tests.support.signals import job_of


def _case(name, count):
    return Case(
        name,
        lambda _: job_of("normal-behaviour", [turbines(90, 0, count)], false_alarms_per_day=0.005),
        lambda: windy(10, 1, count, fault="power-loss", fault_at_s=5.1 * DAY_S, severity=2),
    )


CASES = [_case("turbine", 1), _case("fleet", 2)]
