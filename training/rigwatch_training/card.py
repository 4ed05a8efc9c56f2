"""The model card: what a bundle was trained on, what it catches, and how far to trust it."""

import re
from collections.abc import Iterable, Sequence

from rigwatch.detect.manifest import DataFile, Manifest
from rigwatch.timetext import duration_text, time_text


def plain(text: str) -> str:
    """Keep a user's text from being read as Markdown or HTML."""
    return re.sub(r"([\\`*|<>\[\]&])", r"\\\1", " ".join(text.split()))


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(plain, line))} |" for line in lines)


def model_card(manifest: Manifest, findings: Sequence[str], notes: Sequence[str]) -> str:
    calibration = manifest.calibration
    facts = [
        ["Rate", f"{manifest.rate_hz:g} Hz"],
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
    blocks = [f"# {manifest.kind}, preset {manifest.preset}", table(["Setting", "Value"], facts)]
    if notes:
        blocks += ["## Before you trust it", "\n".join(f"- {plain(note)}" for note in notes)]
    blocks += ["## The model", *findings] if findings else []
    blocks += ["## Channels", table(["Channel", "Unit", "Trained range"], ranges)]
    blocks += ["## Training data", _files(manifest.training_data)]
    if manifest.calibration_data:
        blocks += ["## Calibration data", _files(manifest.calibration_data)]
    return "\n\n".join(blocks) + "\n"


def _files(files: Sequence[DataFile]) -> str:
    def bound(time_s: float | None, otherwise: str) -> str:
        return otherwise if time_s is None else time_text(time_s)

    rows = [
        [f.name, bound(f.from_s, "start"), bound(f.until_s, "end"), f.sha256[:12]] for f in files
    ]
    return table(["File", "From", "Until", "SHA-256"], rows)
