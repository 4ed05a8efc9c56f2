from rigwatch_training.data import Sources
from rigwatch_training.job import Job
from tests.conformance.case import Case
from tests.mooring.support import case_rows, platform_run, write_table


def _case(preset, noise, anchors):
    def job(folder):
        table = write_table(folder / "cases.csv", case_rows(noise=noise, anchors=anchors))
        options = {"epochs": 60, "search": False}
        return Job("mooring", Sources([table]), preset=preset, options=options)

    return Case(preset, job, lambda: platform_run(duration_s=9000, fault="line-loss", noise=noise))


# The published networks never met sensor noise.
CASES = [_case("default", "realistic", "any"), _case("paper", "none", "upwind")]
