"""Real-time anomaly detection for lab DAQ and SCADA feeds.

model = rigwatch.train("pca-lstm", healthy)    # paths, DataFrames, or dicts of arrays
model.save("models/rig")
rigwatch.load("models/rig").replay(run).events
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from rigwatch import aliases

if TYPE_CHECKING:
    from rigwatch.errors import InputError
    from rigwatch.library.checking import check_detector
    from rigwatch.library.data import read
    from rigwatch.library.model import Model, load
    from rigwatch.library.results import Event, Result
    from rigwatch.library.scorer import Block, Scorer
    from rigwatch.library.training import train
    from rigwatch.recordings import Recording

__all__ = [
    "Block",
    "Event",
    "InputError",
    "Model",
    "Recording",
    "Result",
    "Scorer",
    "check_detector",
    "load",
    "read",
    "train",
]
__version__ = "0.1.0"

# Each name is imported when it is first used, so that commands start quickly.
_MODULES = {
    "Block": "library.scorer",
    "Event": "library.results",
    "InputError": "errors",
    "Model": "library.model",
    "Recording": "recordings",
    "Result": "library.results",
    "Scorer": "library.scorer",
    "check_detector": "library.checking",
    "load": "library.model",
    "read": "library.data",
    "train": "library.training",
}

# onnxruntime would otherwise report its use to its maker. It reads this when it is imported,
# except on Windows, where detect/graph.py tells it.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

aliases.install()

if not TYPE_CHECKING:  # or a type checker would pass any misspelt name

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'rigwatch' has no attribute '{name}'")
        return getattr(import_module(f"rigwatch.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
