"""What `--set` may change, and what each preset makes of the rest."""

from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator

from rigwatch.errors import suggest
from rigwatch.validation import StrictModel
from rigwatch_training.sea_state_gmm.families import FAMILIES


def _split(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    if value.strip().casefold() == "none":
        return ()
    return tuple(part.strip() for part in value.split(",") if part.strip())


Names = Annotated[tuple[str, ...], BeforeValidator(_split)]
Edges = Annotated[tuple[PositiveFloat, ...], BeforeValidator(_split)]


class Options(StrictModel):
    interval_s: PositiveFloat | None = Field(
        None,
        description="The time that readings are averaged over. Default: 300 s, or less if the data "
        "is short.",
    )
    min_valid_share: float = Field(
        0.75,
        gt=0,
        le=0.95,
        description="The share of an interval's samples that must be valid. With fewer, it is not "
        "scored, and gives a notice.",
    )
    context: Names | None = Field(
        None,
        description="The channels that describe the conditions, as A,B or 'none'. Default: the "
        "wave height and period (Hs and Tp), if they are found.",
    )
    rms: Names | None = Field(
        None,
        description="The channels to judge by their RMS and not their mean, as A,B or 'none'. "
        "Default: those that swing about zero.",
    )
    flux_edges: Edges | None = Field(
        None,
        description="The wave energy fluxes, in kW/m, that divide the sea states into classes with "
        "a model each. Default: none (5,15,25,40 with --preset paper).",
    )
    families: Names | None = Field(
        None,
        description="The shapes of Gaussian mixture to try, by their names in R's mclust, such as "
        "EVV,VVV.",
    )
    max_components: int = Field(
        9,
        ge=1,
        le=30,
        description="The largest number of Gaussian components (clusters of healthy data) to try.",
    )
    log_likelihood: float | None = Field(
        None,
        lt=0,
        description="Alarm when an interval's log-likelihood is below this fixed value, instead of "
        "using learnt thresholds. It is -50 with --preset paper.",
    )

    @field_validator("flux_edges")
    @classmethod
    def _ascend(cls, edges: tuple[float, ...] | None) -> tuple[float, ...] | None:
        if edges and list(edges) != sorted(set(edges)):
            raise ValueError("the edges must rise, as in 5,15,25,40")
        return edges

    @field_validator("families")
    @classmethod
    def _are_known(cls, families: tuple[str, ...] | None) -> tuple[str, ...] | None:
        for name in families or ():
            if name.upper() not in FAMILIES:
                raise ValueError(f"there is no family '{name}'. {suggest(name, FAMILIES)}")
        return tuple(dict.fromkeys(name.upper() for name in families)) if families else None


@dataclass(frozen=True)
class Preset:
    hops: int  # verdicts in each interval
    members: int  # how many of the best mixtures are averaged
    families: tuple[str, ...]
    rms: tuple[str, ...] | None = None
    flux_edges: tuple[float, ...] = ()
    log_likelihood: float | None = None
    bin_width: float = 0.0  # in standard deviations of each channel


PRESETS = {
    "default": Preset(hops=10, members=8, families=("VII", "VVI", "EEE", "EVV", "VEV", "VVV")),
    "paper": Preset(
        hops=1,
        members=1,
        families=FAMILIES,
        rms=(),
        flux_edges=(5.0, 15.0, 25.0, 40.0),
        log_likelihood=-50.0,
        bin_width=0.02,
    ),
}
