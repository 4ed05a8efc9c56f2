"""rigwatch cases."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer

from rigwatch.cli import options
from rigwatch.cli.console import err, out


def cases(
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="TABLE.csv", help="The table to write.")
    ],
    count: Annotated[
        int, typer.Option(metavar="N", min=1, max=10_000_000, help="How many cases to simulate.")
    ] = 30_000,
    seed: options.Seed = 0,
    settings: options.Set = None,
) -> None:
    """Simulate cases of mooring damage on the OC4 platform, for 'rigwatch train mooring'."""
    from rich.progress import Progress

    from rigwatch.simulate.mooring.cases import Batch, CaseOptions, batches, write_cases
    from rigwatch.validation import validated

    chosen = validated(CaseOptions, options.key_values(settings, "--set"), "--set for cases")
    with Progress(console=err, transient=True, disable=not err.is_terminal) as bar:
        task = bar.add_task("Simulating", total=count)

        def shown() -> Iterator[Batch]:
            for batch in batches(count, seed, chosen):
                yield batch
                bar.advance(task, len(batch.truth))

        options.refuse_overwriting(output)
        write_cases(output, shown())
    out.print(f"Wrote {output}, with {count:,} simulated cases (sensor noise: {chosen.noise}).")
