"""Rebuilds the shipped bundles from the simulators: python models/build.py [PLANT...]

Each file in recipes/ has `jobs(scratch)`, which yields a bundle's name and its training job.
"""

import runpy
import sys
import tempfile
from pathlib import Path

from rigwatch.detect.bundle import save_bundle
from rigwatch_training.trainer import train

MODELS = Path(__file__).parent


def main(plants):
    for plant in plants or sorted(path.stem for path in (MODELS / "recipes").glob("*.py")):
        path = MODELS / "recipes" / f"{plant.replace('-', '_')}.py"
        if not path.is_file():
            sys.exit(f"There is no recipe for '{plant}'. Name one of those in {path.parent}.")
        recipe = runpy.run_path(str(path))
        with tempfile.TemporaryDirectory() as scratch:
            for name, job in recipe["jobs"](Path(scratch)):
                result = train(job)
                save_bundle(result.bundle, MODELS / name, result.card)
                print(f"Built {name}")


if __name__ == "__main__":
    main(sys.argv[1:])
