"""Builds a stream's pipeline and context from its config."""

from collections.abc import Mapping
from pathlib import Path

from rigwatch.backtest.inputs import ContextFile
from rigwatch.config import StreamConfig
from rigwatch.detect.bundle import Bundle, load_bundle
from rigwatch.detect.registry import check_runs
from rigwatch.pipeline.settings import Model
from rigwatch.pipeline.stream import Pipeline


class Assembly:
    """Loads what a config names, relative to its folder, and each bundle only once."""

    def __init__(self, folder: Path, bundles: Mapping[Path, Bundle] | None = None) -> None:
        """`bundles` are at hand already, by their paths in the config."""
        self.folder = folder
        self._root = folder.resolve()  # a notebook may change its folder later
        self._bundles = {(self._root / path).resolve(): b for path, b in (bundles or {}).items()}

    def pipeline(self, name: str, stream: StreamConfig) -> Pipeline:
        models = [Model(self.bundle(detector.model), detector) for detector in stream.detectors]
        return Pipeline(name, models, stream)

    def context_files(self, stream: StreamConfig) -> list[ContextFile]:
        return [
            ContextFile(
                self.folder / context.file,
                context.read.model_copy(update={"rename": context.read.rename | context.rename}),
                context.max_age_s,
            )
            for context in stream.context
            if context.file is not None
        ]

    def bundle(self, path: Path) -> Bundle:
        key = (self._root / path).resolve()
        if key not in self._bundles:
            self._bundles[key] = load_bundle(self.folder / path)
            check_runs(self._bundles[key])
        return self._bundles[key]
