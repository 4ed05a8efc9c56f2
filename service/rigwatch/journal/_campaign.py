"""What the journal's runs say of a campaign: which run is meant, and what to do next."""

from pathlib import Path

from rigwatch._experience import Experience
from rigwatch.errors import NotFound, Refused
from rigwatch.journal._run_files import run_file_path
from rigwatch.journal._runs import Run, RunVerdict
from rigwatch.journal.database import read_runs
from rigwatch.journal.verdicts import real_alarm_ids
from rigwatch.recordings.names import counted, listed

# After so many quiet runs, the chance that the next one trips is about one in six. More would
# make that smaller, and leave the rig unprotected for longer.
QUIET_RUNS_TO_ARM = 4
RUNS_FOR_FIRST_MODELS = 3  # two to learn from, and one to try the models on
_MOST_RUNS = 1000


def run_called(journal: Path, wanted: str, stream: str | None) -> Run:
    found = read_runs(journal, stream, wanted=wanted, limit=_MOST_RUNS)
    numbered = [run for run in found if str(run.number) == wanted]
    if len(numbered or found) > 1:
        numbers = listed([str(run.number) for run in found])
        raise Refused(f"Several runs are called '{wanted}'. Give its number: {numbers}.")
    if not found:
        raise NotFound(f"There is no run '{wanted}'. 'rigwatch runs' lists them.")
    return (numbered or found)[0]


def marking_text(journal: Path, run: Run, verdict: RunVerdict) -> str:
    """What marking it leads to."""
    if not (run.file and run_file_path(journal.parent, run.stream, run.file).is_file()):
        return (
            f"Run {run.label} is marked {verdict}, but its samples are not kept, so 'rigwatch "
            "learn' cannot use it. To keep later runs, set or raise runs.keep_mb in the config."
        )
    use = "learn it as healthy" if verdict == "good" else "check that it is still caught"
    return f"Run {run.label} is marked {verdict}. 'rigwatch learn' will {use}."


def runs_judged_since(
    journal: Path, stream: str, setup: str, experience: Experience | None
) -> list[Run]:
    """By the set-up's present models."""
    since_s = experience.learnt_at if experience else 0.0
    runs = read_runs(journal, stream, limit=_MOST_RUNS) if journal.is_file() else []
    return [r for r in runs if r.setup == setup and r.was_judged and r.updated_at > since_s]


def quiet_in_a_row(journal: Path, stream: str, setup: str, experience: Experience | None) -> int:
    """Of the latest runs, each on models that had not seen it. A run that ended in a real fault
    or a test stop counts neither way."""
    runs = runs_judged_since(journal, stream, setup, experience)
    count = experience.quiet_runs if experience else 0
    has_stops = any(run.stops for run in runs)
    real = real_alarm_ids(journal, stream, runs[0].started_at) if has_stops else set()
    for run in runs:
        stops = {stop.id for stop in run.stops if stop.detector != "test-stop"}
        if not stops:
            count += "stopped" not in run.seconds
        elif not real & stops:
            count = 0
    return count


def readiness_text(quiet_runs: int) -> str:
    if quiet_runs >= QUIET_RUNS_TO_ARM:
        return f"The site is ready to arm: {quiet_runs} new runs in a row had no false stop."
    return f"The site is not ready to arm yet. {runs_needed_text(quiet_runs)}"


def runs_needed_text(quiet_runs: int) -> str:
    return (
        f"That takes {QUIET_RUNS_TO_ARM} new runs in a row without a false stop, and the count "
        f"stands at {quiet_runs} of {QUIET_RUNS_TO_ARM}."
    )


def first_models_text(journal: Path, stream: str) -> str:
    good = sum(run.verdict == "good" for run in read_runs(journal, stream, limit=_MOST_RUNS))
    if good >= RUNS_FOR_FIRST_MODELS:
        return (
            f"{good} runs are marked good, which is enough for the first models. Run 'rigwatch "
            "learn' on the site's config, and then reload."
        )
    return (
        "The rig is not protected yet, because the site has no models. Mark "
        f"{counted(RUNS_FOR_FIRST_MODELS - good, 'more run' if good else 'run')} good, and "
        "'rigwatch learn' can make them."
    )


def next_step_text(
    journal: Path, stream: str, setup: str | None, experience: Experience | None
) -> str:
    """For a stream that is not armed. `setup` is None while it has no models."""
    if setup is None:
        return first_models_text(journal, stream)
    return readiness_text(quiet_in_a_row(journal, stream, setup, experience))
