"""What a guessed config leaves out of a feed: the keys that mend it, or else a note."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from rigwatch.ingest.decoder import MalformedMessageError
from rigwatch.ingest.feed import Message
from rigwatch.ingest.formats import FormatConfig, make_decoder
from rigwatch.ingest.formats.base import FormatDecoder, Keys
from rigwatch.ingest.formats.texts import HEX
from rigwatch.ingest.tally import ADVICE
from rigwatch.recordings.names import counted, is_counting_name, listed
from rigwatch.samples import Floats, Samples

_MOST_LOOKED_AT, _MOST_TURNS = 500, 8
_STAMP = re.compile(r"(?<!\d)1\d{9}(?:\d{3})*(?!\d)|\d{4}-\d\d-\d\d[T ]\d\d:")


@dataclass
class Trial:
    """What one config makes of some messages."""

    decoder: FormatDecoder
    heard: list[tuple[float, Samples]] = field(default_factory=list)  # live, with arrival times
    problem: str | None = None  # the first error
    refused: int = 0
    skipped: Counter[str] = field(default_factory=Counter)
    texts: dict[str, list[str]] = field(default_factory=dict)
    advice: str | None = None


def tried(
    keys: FormatConfig, topic: str, messages: Sequence[Message], rate_hz: float | None
) -> Trial:
    trial = Trial(make_decoder(keys, topic, rate_hz))
    trial.decoder.names.texts.seen = trial.texts
    for message in messages:
        try:
            decoded = trial.decoder.decode(
                message.topic, message.payload, message.epoch_s, message.retained
            )
        except MalformedMessageError as error:
            trial.problem = trial.problem or str(error)
            trial.refused += 1
            continue
        if not message.retained:
            trial.heard += [(message.epoch_s, samples) for samples in decoded.samples]
            trial.skipped.update(decoded.skipped)
            trial.advice = trial.advice or decoded.advice
    return trial


def mended(keys: FormatConfig, topic: str, messages: Sequence[Message]) -> FormatConfig:
    """With the keys that part clashing names, and that read hexadecimal text."""
    trial = tried(keys, topic, messages, None)
    for table in trial.decoder.tables_that_part_names() if trial.skipped["name_clash"] else ():
        with suppress(ValueError):  # a sender's tag may make no template
            parted = _changed(keys, {str(trial.decoder.table): table})
            retrial = tried(parted, topic, messages, None)
            if not retrial.skipped["name_clash"] and retrial.refused <= trial.refused:
                keys, trial = parted, retrial
                break
    names = [name for name, texts in trial.texts.items() if _is_hex(texts)]
    return _changed(keys, {"hex": names}) if names else keys


def bookkeeping(trial: Trial) -> list[str]:
    """The channels that only number the messages."""
    series: dict[str, list[float]] = {}
    for _, samples in trial.heard:
        for name, column in zip(samples.channels, samples.values.T, strict=True):
            if name in series or is_counting_name(name):
                series.setdefault(name, []).extend(column.tolist())
    return [n for n, found in series.items() if len(found) > 2 and np.median(np.diff(found)) == 1]


def notes(trial: Trial, keys: FormatConfig, channels: Sequence[str]) -> Iterator[str]:
    counters = bookkeeping(trial)
    if counters:
        yield (f"Left out, since they only count the messages: {listed(counters)}.")
    sent = dict.fromkeys(name for _, samples in trial.heard for name in samples.channels)
    left = [name for name in sent if name not in channels and name not in counters]
    if words := [f"{name} ({trial.texts[name][0]!r})" for name in left if name in trial.texts]:
        yield (
            f"Left out, since they hold text, which only a gate condition can use: {listed(words)}."
        )
    if empty := [name for name in left if name not in trial.texts]:
        yield (
            f"Left out, since they were null or of bad quality in every message: {listed(empty)}."
        )
    if keys.hex:
        yield f"Read as hexadecimal: {listed(keys.hex)}."
    for name, texts in trial.texts.items():
        if name in channels and name not in keys.hex and _is_padded(texts):
            yield (
                f"{name} is text, such as {texts[0]!r}, and is read as decimal. If it is "
                "hexadecimal, list it in 'hex'."
            )
    if mixed := [name for name in channels[:_MOST_LOOKED_AT] if _takes_turns(_series(trial, name))]:
        yield (
            f"The values of {listed(mixed)} take turns between a few levels. If several devices "
            "or sensors send under one name, give each its own topic, or name the field that "
            "tells them apart in paths.asset."
        )
    if trial.refused:
        yield f"Left out: {counted(trial.refused, 'message')}. {trial.problem}"
    for reason, count in trial.skipped.items():
        if count and reason not in ("not_a_number", "sequence_gap"):
            yield f"Left out: {counted(count, 'part')} ({reason}). {ADVICE.get(reason, '')}".strip()
    if trial.advice:
        yield f"{trial.advice}."


def stamps_in_names(channels: Sequence[str]) -> str | None:
    """Why they cannot be channels, if the time is part of their names."""
    stamped = [name for name in channels if _STAMP.search(name)]
    if 2 * len(stamped) <= len(channels):
        return None
    return (
        f"its keys are time stamps, as in {stamped[0]!r}, in a layout that cannot be read. Send "
        'the time as a field, or as the outermost key: {"1798169959000": {"Fx": 0.1}}'
    )


def _series(trial: Trial, name: str) -> Floats:
    heard = (samples for _, samples in trial.heard[:_MOST_LOOKED_AT] if name in samples.channels)
    return np.concatenate([np.empty(0), *(s.values[:, s.channels.index(name)] for s in heard)])


def _takes_turns(values: Floats) -> bool:
    """Whether each value is far nearer to the one a few rows back than to the last."""
    values = np.clip(values[np.isfinite(values)], -1e150, 1e150)
    lags = range(1, min(_MOST_TURNS, len(values) // 4) + 1)
    steps = [np.abs(values[lag:] - values[:-lag]).mean() for lag in lags]
    if len(steps) < 2 or len(set(values.tolist())) < 3:  # such as a bit that toggles
        return False
    return bool(steps[0] > max(10 * min(steps[1:]), 0.05 * np.abs(values).mean()))


def _changed(keys: FormatConfig, more: Keys) -> FormatConfig:
    return FormatConfig.model_validate(keys.model_dump(exclude_unset=True) | more)


def _is_hex(texts: Sequence[str]) -> bool:
    """Of one width, changing, and with both letters and digits: not a word, an id or 1E5."""
    joined = "".join(texts).upper()
    is_even = len(set(map(len, texts))) == 1 and len(texts[0]) % 2 == 0
    has_both = any(letter in joined for letter in "ABCDF") and any(map(str.isdigit, joined))
    is_marked = all(text[:2] in ("0x", "0X") for text in texts)
    is_likely = is_marked or (is_even and has_both and len(set(texts)) > 1)
    return is_likely and all(map(HEX.fullmatch, texts))


def _is_padded(texts: Sequence[str]) -> bool:
    return all(map(HEX.fullmatch, texts)) and any(len(t) > 1 and t[0] == "0" for t in texts)
