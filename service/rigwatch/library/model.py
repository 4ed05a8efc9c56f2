"""A trained model, or a whole stream of a config."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from rigwatch._setups import setup_in_use, with_setup
from rigwatch.assembly import Assembly
from rigwatch.backtest.inputs import ContextFile
from rigwatch.backtest.replay import Replay, replay
from rigwatch.config import DetectorConfig, StreamConfig, load_config
from rigwatch.detect.bundle import CARD_FILE, Bundle, save_bundle
from rigwatch.errors import InputError
from rigwatch.journal._health_book import HealthBook
from rigwatch.library.data import Data, read_options, read_with
from rigwatch.library.results import Result
from rigwatch.library.scorer import Scorer
from rigwatch.pipeline.stream import Pipeline
from rigwatch.recordings import Recording
from rigwatch.textfile import read_text

_MOST_CARD_BYTES = 10_000_000


class Model:
    """Get one from `rigwatch.train` or `rigwatch.load`."""

    def __init__(
        self,
        assembly: Assembly,
        name: str,
        stream: StreamConfig,
        card: str | None = None,
        notes: Sequence[str] = (),
        book: HealthBook | None = None,
    ) -> None:
        self._book = book
        self._assembly, self._name, self._stream = assembly, name, stream
        pipeline = self._pipeline()  # so that a bad model is reported before any data is read
        self.channels: tuple[str, ...] = pipeline.channels
        self.rate_hz: float = pipeline.input_rate_hz
        self.card: str | None = card  # Markdown: what it catches, and how far to trust it
        self.notes: list[str] = list(notes)  # from training

    @classmethod
    def of_bundle(
        cls, bundle: Bundle, card: str | None = None, notes: Sequence[str] = ()
    ) -> "Model":
        return cls(Assembly(Path(), {Path(): bundle}), "rig", _stream_of(Path()), card, notes)

    def __repr__(self) -> str:
        kinds = ", ".join(bundle.manifest.kind for bundle in self.bundles) or "checks"
        return f"<Model: {kinds} at {self.rate_hz:g} Hz on {', '.join(self.channels)}>"

    @property
    def bundles(self) -> list[Bundle]:
        return [self._assembly.bundle(detector.model) for detector in self._stream.detectors]

    @property
    def has_several_sources(self) -> bool:
        return len(self._stream.all_sources) > 1

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the bundle that `rigwatch run` and `rigwatch.load` read."""
        if len(self.bundles) != 1:
            raise InputError(
                f"This config's stream has {len(self.bundles)} detectors, and a bundle holds one. "
                "Copy the site's folder instead."
            )
        save_bundle(self.bundles[0], Path(folder), self.card)

    def replay(
        self,
        data: Data,
        *,
        read: Mapping[str, Any] | None = None,
        context: Sequence[str | os.PathLike[str]] = (),
    ) -> Result:
        """What the service would have done with one recording.

        A plain array is taken as rows of `channels` at `rate_hz`, unless `read` says otherwise.
        """
        if isinstance(data, np.ndarray) and not data.dtype.names and not read:
            read = {"names": self.channels, "rate_hz": self.rate_hz, "time_column": "none"}
        files = [ContextFile(Path(path)) for path in context]
        return Result(self.replay_in_full(read_with(data, read_options(read)), files))

    def replay_in_full(self, recording: Recording, context: Sequence[ContextFile] = ()) -> Replay:
        """The same, with each detector's own statistics."""
        names = tuple(self._stream.rename.get(name, name) for name in recording.channels)
        files = [*self._assembly.context_files(self._stream), *context]
        pipeline = self._pipeline()
        has_parts = any(watch.components for watch in pipeline.watches)
        renewed = self._book.replacements(self._name) if self._book and has_parts else ()
        return replay(pipeline, replace(recording, channels=names), files, renewed)

    def scorer(self) -> Scorer:
        """For samples that come block by block. Each scorer follows one stream."""
        return Scorer(self._pipeline(), self._stream.rename)

    def _pipeline(self) -> Pipeline:
        return self._assembly.pipeline(self._name, self._stream)


def load(
    path: str | os.PathLike[str],
    *,
    stream: str | None = None,
    input_rate_hz: float | None = None,
    setup: str | None = None,
) -> Model:
    """Load a bundle's folder, or a config with all its detectors, limits and gates.

    `input_rate_hz` is for data that is a whole multiple faster than the model. `setup` is one of
    the config's set-ups, by default the one in use.
    """
    path, card, book = Path(path), None, None
    if path.is_file() or path.suffix == ".toml":
        if path.suffix != ".toml":
            raise InputError(f"{path} is a file. Name a bundle's folder or a .toml config first.")
        config = load_config(path)
        name, assembly = config.choose_stream(stream), Assembly(path.parent)
        book = HealthBook(path.parent / config.state.dir)
        setup = setup or setup_in_use(config, path.parent, name)
        settings = with_setup(config.streams[name], setup)
        if settings.is_undescribed:
            raise InputError(
                f"{path} has no models yet. 'rigwatch learn' makes them from good runs."
            )
    elif setup:
        raise InputError(f"{path} is one bundle, and set-ups are in a config. Name the config.")
    else:
        name, assembly, settings = stream or "rig", Assembly(Path()), _stream_of(path)
        if (path / CARD_FILE).is_file():
            card = read_text(path / CARD_FILE, _MOST_CARD_BYTES)
    if input_rate_hz:
        if not 0 < input_rate_hz < math.inf:
            raise InputError(f"The input rate must be a positive number, not {input_rate_hz}.")
        settings = settings.model_copy(update={"rate_hz": input_rate_hz})
    return Model(assembly, name, settings, card, book=book)


def _stream_of(bundle: Path) -> StreamConfig:
    return StreamConfig(topic="replay", detectors=(DetectorConfig(model=bundle),))
