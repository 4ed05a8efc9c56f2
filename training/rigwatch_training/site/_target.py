"""The stream and the set-up that a round of learning is for, and where their files are."""

from functools import cached_property
from pathlib import Path

from rigwatch._experience import DEFAULT_SETUP, EXPERIENCE_FILE
from rigwatch._setups import setup_in_use, setup_names, with_setup
from rigwatch.config import Name, load_config
from rigwatch.errors import InputError
from rigwatch.journal.database import FILE_NAME
from rigwatch.validation import StrictModel, validated
from rigwatch_training.site._report import REPORT_FILE, is_ours
from rigwatch_training.site.store import Index, Store


class _SetupName(StrictModel):
    setup: Name


class Target:
    def __init__(self, config_path: Path, stream: str | None, setup: str | None) -> None:
        """With no `setup`, it is the one in use."""
        self.config_path, self.site = config_path, config_path.parent
        self.config = load_config(config_path)
        self.name = self.config.choose_stream(stream)
        table = self.config.streams[self.name]
        self.setups = setup_names(table)
        wanted = setup_in_use(self.config, self.site, self.name) if setup is None else setup
        # Some disks do not tell the cases of letters apart.
        self.setup = next((own for own in self.setups if own.lower() == wanted.lower()), wanted)
        self.is_new = self.setup not in self.setups
        if self.is_new:
            validated(_SetupName, {"setup": self.setup}, "--setup")
            if not table.detectors:
                raise InputError(
                    f"'{self.name}' has no models yet, and its first ones always belong to the "
                    f"set-up '{DEFAULT_SETUP}'. Leave out --setup."
                )
        self.stream = table if self.is_new else with_setup(table, self.setup)
        self.store = Store(self.site, self.name, self.setup)
        self.index = Index() if self.is_new else self.store.read_index()
        self.state = self.site / self.config.state.dir
        self.journal = self.state / FILE_NAME
        self.experience_path = self.store.folder / EXPERIENCE_FILE

    @property
    def report_path(self) -> Path:
        """Never a file that someone else has written."""
        is_first = self.name == next(iter(self.config.streams)) and self.setup == DEFAULT_SETUP
        if is_first and is_ours(self.site / REPORT_FILE):
            return self.site / REPORT_FILE
        return self.site / f"report.{self.name}.{self.setup}.html"

    @cached_property
    def owners(self) -> dict[str, str]:
        """The set-up that has taken each run and each black box, by the name of its file."""
        others = [setup for setup in self.setups if setup != self.setup]
        indexes = {setup: Store(self.site, self.name, setup).read_index() for setup in others}
        return {
            name: setup
            for setup, index in (indexes | {self.setup: self.index}).items()
            for name in (*index.set_aside, *(k.run or k.black_box for k in index.recordings))
            if name
        }

    def is_own(self, stream: str) -> bool:
        """A wildcard makes a stream NAME-ASSET for each asset."""
        is_asset = stream not in self.config.streams and stream.startswith(f"{self.name}-")
        return stream == self.name or is_asset

    def check_is_unchanged(self) -> None:
        if not self.is_new and self.store.read_index() != self.index:
            raise InputError(
                f"Another 'rigwatch learn' has changed {self.site.resolve()} meanwhile. Nothing "
                "was saved. Learn again."
            )
