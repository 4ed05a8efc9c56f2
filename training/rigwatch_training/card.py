"""The model card: what a bundle was trained on, what it catches, and how far to trust it."""

import re
from collections.abc import Iterable, Sequence

from rigwatch.detect.manifest import DataFile, Manifest
from rigwatch.detect.registry import PURPOSES
from rigwatch.recordings.names import listed
from rigwatch.timetext import duration_text, false_alarms_text, rate_text, time_text


def plain(text: str) -> str:
    """Keep a user's text from being read as Markdown or HTML."""
    return re.sub(r"([\\`*|<>\[\]&])", r"\\\1", " ".join(text.split()))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(plain, line))} |" for line in lines)


def model_card(manifest: Manifest, findings: Sequence[str], notes: Sequence[str]) -> str:
    calibration = manifest.calibration
    facts = [
        ["Rate", rate_text(manifest.rate_hz).removeprefix("at ")],
        [
            "Thresholds",
            ", ".join(f"{name} {value:.4g}" for name, value in manifest.thresholds.items()),
        ],
        ["Set by", calibration.method],
        ["Healthy data behind them", duration_text(calibration.healthy_s)],
        ["Persistence", manifest.persistence],
        ["Seed", str(manifest.seed)],
    ]
    if budget := calibration.budget_text:
        facts.append(["False-alarm budget", budget])
    if replayed := calibration.replay_text:
        data = "calibration" if manifest.calibration_data else "training"
        facts.append([f"Replayed on its {data} data", replayed])
    if manifest.gate:
        facts.append(["Watches while", manifest.gate])
    ranges = [
        [
            channel.name,
            channel.unit,
            "" if channel.low is None else f"{channel.low:.4g} to {channel.high:.4g}",
        ]
        for channel in manifest.channels
    ]
    blocks = [f"# {manifest.kind}, preset {manifest.preset}", *_verdict(manifest)]
    if notes:
        blocks += ["## Before you trust it", "\n".join(f"- {plain(note)}" for note in notes)]
    blocks += ["## The model", table(["Setting", "Value"], facts), *findings]
    blocks += ["## Channels", table(["Channel", "Unit", "Trained range"], ranges)]
    blocks += ["## Training data", _files(manifest.training_data)]
    if manifest.calibration_data:
        blocks += ["## Calibration data", _files(manifest.calibration_data)]
    return "\n\n".join(blocks) + "\n"


def _verdict(manifest: Manifest) -> list[str]:
    calibration = manifest.calibration
    healthy, per_day = duration_text(calibration.healthy_s), calibration.false_alarms_per_day
    if per_day is None:
        headline = "Try it before you rely on it."
        trust = "Its thresholds follow a fixed rule, which promises no rate of false alarms."
    elif calibration.budget_supported:
        headline = "Ready for use."
        trust = f"{healthy} of healthy data supports its aim of few false alarms: "
        trust += f"{false_alarms_text(per_day)}."
    else:
        headline = "Fit for a trial, but not yet proven."
        trust = f"Its aim of few false alarms, {false_alarms_text(per_day)}, is extrapolated from "
        trust += f"{healthy} of healthy data, so replay more healthy data before you rely on it."
    channels = listed([c.name for c in manifest.channels if c.role != "context"])
    purpose = PURPOSES.get(manifest.kind, "faults")
    return [
        f"**{headline}** It watches {plain(channels)} for {purpose}. {trust} Healthy running of a "
        "kind that is not in its recordings may raise an alarm."
    ]


def _files(files: Sequence[DataFile]) -> str:
    def bound(time_s: float | None, otherwise: str) -> str:
        return otherwise if time_s is None else time_text(time_s)

    rows = [
        [f.name, bound(f.from_s, "start"), bound(f.until_s, "end"), f.sha256[:12]] for f in files
    ]
    return table(["File", "From", "Until", "SHA-256"], rows)


def rough_amount(value: float, unit: str) -> str:
    """To two digits, for an estimate."""
    return f"{float(f'{value:.2g}'):g} {unit}".strip()
