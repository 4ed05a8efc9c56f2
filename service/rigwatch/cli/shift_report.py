"""rigwatch report."""

import time
from pathlib import Path
from typing import Annotated

import typer

from rigwatch.cli.console import out
from rigwatch.cli.journal import JournalPath, Since, Until, find_journal, moment_s
from rigwatch.cli.operate import ConfigPath, InStream
from rigwatch.cli.options import refuse_overwriting
from rigwatch.errors import InputError

_UNRECORDED_S = 35.0  # a running service may not yet have written so much


def report(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="OUT.html", help="The report to write.")
    ],
    path: JournalPath = None,
    since: Since = None,
    until: Until = None,
    stream: InStream = None,
    config_path: ConfigPath = None,
) -> None:
    """Sum up a shift or a campaign: its runs, stops and alarms. It reads the journal."""
    from rigwatch.journal._health_book import HealthBook
    from rigwatch.journal.black_boxes import FOLDER
    from rigwatch.journal.database import Query, read_events, read_protection, read_runs
    from rigwatch.journal.shift import summed_up
    from rigwatch.report.shift import render_shift, verdict
    from rigwatch.textfile import write_text

    file = find_journal(config_path or path)
    refuse_overwriting(output, [file, *filter(None, (config_path, path))])
    stretches = [s for s in read_protection(file) if stream in (None, s.stream)]
    times = [at_s for s in stretches for at_s in (s.since_s, s.until_s)]
    for oldest_first in (True, False):
        times += [
            e["at"] for e in read_events(file, Query(stream, limit=1), oldest_first=oldest_first)
        ]
    if not times:
        about = f" about '{stream}'" if stream else ""
        raise InputError(f"The journal {file} holds nothing{about}. 'rigwatch journal' shows it.")
    # Before its first record there was no site. With no bounds, it ends with its last one too.
    since_s, until_s = (
        max(moment_s(since) or 0.0, min(times)),
        min(moment_s(until) or time.time(), time.time()),
    )
    if 0 < until_s - max(times) < _UNRECORDED_S or not (since or until):
        until_s = max(times)
    if since_s >= until_s:
        raise InputError("The journal has nothing between --since and --until. Widen them.")
    events = read_events(file, Query(stream), oldest_first=True)
    shift = summed_up(events, stretches, since_s, until_s, read_runs(file, stream))
    # Days go by the samples' stamps, so only the bounds that were asked for apply to them.
    parts = HealthBook(file.parent).histories(moment_s(since), moment_s(until))
    parts = {name: own for name, own in parts.items() if stream in (None, name)}
    write_text(output, render_shift(shift, file.parent / FOLDER, parts))
    out.print(verdict(shift), style="bold")
    out.print(f"Wrote {output}.")
