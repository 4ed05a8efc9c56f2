from rigwatch_training.data import Sources
from rigwatch_training.job import Job
from tests.conformance.case import Case
from tests.mooring.support import case_rows, platform_run, write_table


def _by_misfit_alone(bundle):
    """Trained so briefly, the published networks read damage into healthy runs, by their seed."""
    return bundle.changed(
        preprocessing=bundle.manifest.preprocessing | {"noise_floors": [2.0, 2.0]}
    )


def _case(preset, noise, anchors, *room):
    def job(folder):
        table = write_table(folder / "cases.csv", case_rows(noise=noise, anchors=anchors))
        options = {"epochs": 60, "search": False}
        return Job("mooring", Sources([table]), preset=preset, options=options)

    return Case(
        preset, job, lambda: platform_run(duration_s=9000, fault="line-loss", noise=noise), *room
    )


# The published networks know no direction of shift, and never met sensor noise.
CASES = [_case("default", "realistic", "any"), _case("paper", "none", "upwind", _by_misfit_alone)]
