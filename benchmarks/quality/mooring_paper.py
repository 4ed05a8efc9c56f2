"""The mooring paper's method at its full length, on as many simulated cases as it had."""

import tempfile
from pathlib import Path

from benchmarks.quality.mooring import TEST_COUNT, TEST_SEED, accuracy_cells, case_columns
from benchmarks.quality.table import Table
from rigwatch.simulate.mooring.cases import CaseOptions, batches, write_cases
from rigwatch_training import trainer
from rigwatch_training.data import Sources
from rigwatch_training.job import Job

CASE_COUNT = 102_229
PRESETS = {"upwind": ("paper", "paper-literal"), "any": ("paper",)}


def measure(seeds):
    """Only the first seed is used, since each model costs ten minutes or more."""
    seed, rows = seeds[0], []
    for anchors, presets in PRESETS.items():
        options = CaseOptions(noise="none", anchors=anchors)
        test = case_columns(batches(TEST_COUNT, TEST_SEED + seed, options))
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "cases.csv"
            write_cases(path, batches(CASE_COUNT, 1 + seed, options))
            for preset in presets:
                job = Job("mooring", Sources([path]), preset=preset, seed=seed)
                rows.append(
                    [anchors, preset, *accuracy_cells(trainer.train(job).bundle, *test)[:2]]
                )
                print(rows[-1], flush=True)
    method = (
        f"{CASE_COUNT:,} cases without sensor noise, 1,500 and 1,000 epochs, one seed, and "
        f"{TEST_COUNT:,} other cases to test on. Each cell gives biofouling, then anchor shift. "
        "The paper has correlations of 0.985 and 0.99, on OpenFAST runs."
    )
    header = ["Anchors", "Preset", "Correlation", "RMS error"]
    return [Table("mooring: the published method (simulated)", method, header, rows)]
