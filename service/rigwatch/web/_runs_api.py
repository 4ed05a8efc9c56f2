"""The routes of test runs and set-ups."""

import asyncio
from typing import Any

from pydantic import Field

from rigwatch.errors import Refused
from rigwatch.journal._campaign import marking_text, next_step_text, run_called
from rigwatch.journal._runs import RunVerdict
from rigwatch.journal.database import read_runs
from rigwatch.serve.commands import Signed
from rigwatch.serve.service_base import ServiceBase
from rigwatch.validation import StrictModel

_MOST_ADVISED = 20


class RunFilter(StrictModel):
    stream: str | None = None
    limit: int = Field(30, ge=1, le=1000)


class RunMark(Signed):
    verdict: RunVerdict
    stream: str | None = None


class SetupChoice(Signed):
    setup: str = Field(max_length=200)


async def runs_view(service: ServiceBase, asked: RunFilter) -> dict[str, Any]:
    """The newest runs first, and the next step for each stream that is not armed."""
    journal, unarmed = service.journal.path, {}
    for name, stream in service.streams.items():
        is_unarmed = stream.can_stop and stream.alarm_list.commanded != "armed"
        if stream.runs and asked.stream in (None, name) and (is_unarmed or stream.awaits_models):
            plan = stream.runs.plan
            setup = None if stream.awaits_models else plan.setup
            unarmed[name] = setup, plan.experiences.get(plan.setup)

    def read() -> dict[str, Any]:
        runs = read_runs(journal, asked.stream, limit=asked.limit)
        return {
            "runs": [run.as_message() for run in reversed(runs)],
            "next_steps": {
                name: next_step_text(journal, name, *about)
                for name, about in [*unarmed.items()][:_MOST_ADVISED]
            },
        }

    return await asyncio.to_thread(read)


async def mark_run(service: ServiceBase, wanted: str, mark: RunMark, origin: str) -> dict[str, Any]:
    journal, act = service.journal, mark.act(origin)
    await journal.saved()
    run = await asyncio.to_thread(run_called, journal.path, wanted, mark.stream)
    if run.ended_by is None and mark.verdict == "good":
        raise Refused(
            f"Run {run.label} is still under way. Mark it good once it has ended. If the feed "
            "never pauses, disarming the stream ends the run."
        )
    journal.mark_run(run.number, mark.verdict)
    stream = service.streams.get(run.stream)
    note = f"Run {run.label} is {mark.verdict}. {act.note}".strip()
    (stream or service).alarm_list.note("run-marked", act._replace(note=note))
    await journal.saved()
    message = await asyncio.to_thread(marking_text, journal.path, run, mark.verdict)
    return {"stream": run.stream, "run": run.number, "verdict": mark.verdict, "message": message}
