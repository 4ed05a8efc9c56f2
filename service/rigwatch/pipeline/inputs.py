"""The channels that a stream reads, and what is known of each."""

from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher

from rigwatch.detect.gate import Gate
from rigwatch.detect.manifest import Channel
from rigwatch.errors import InputError, suggest
from rigwatch.pipeline.settings import Model, StreamSettings
from rigwatch.pipeline.wrapping import SEAMED_KINDS, TURN_DEG, turn_of
from rigwatch.recordings.names import fold, letters

_NEAR_MISS = 0.85  # of two names' letters alike


def stream_inputs(
    stream: str, models: Sequence[Model], settings: StreamSettings
) -> tuple[Channel, ...]:
    """Each once, with what training learnt of it."""
    inputs: dict[str, Channel] = {}
    for model in models:
        for channel in model.bundle.manifest.channels:
            first = inputs.setdefault(channel.name, channel)
            if channel.kind == "angle" and first.kind not in SEAMED_KINDS:
                inputs[channel.name] = channel
            elif not _are_read_alike(first, channel):
                raise InputError(
                    f"In stream '{stream}', '{model.name}' takes {channel.name} as "
                    f"'{channel.kind}', and an earlier detector takes it in another way. Train "
                    f"both on the same files with --treat '{channel.name}={channel.kind}', or "
                    "put them in two streams, which may share a topic."
                )
    trained = set(inputs)
    for name in settings.channels:
        inputs.setdefault(name, Channel(name=name))
    texts = [settings.gate or model.bundle.manifest.gate for model in models] or [settings.gate]
    gates = [Gate.parse(text) for text in (*texts, settings.arm_when) if text]
    # A limit or a gate needs its channel, but that may well stand still when all is well.
    for name in (*(limit.channel for limit in settings.limits), *(g.channel for g in gates)):
        inputs.setdefault(name, Channel(name=name, longest_flat_samples=0))
    for name in inputs.keys() - trained:
        inputs[name] = inputs[name].model_copy(update={"period": turn_of(name, "")})
    for name, kind in ({g.channel: "state" for g in gates if g.has_words} | settings.kinds).items():
        if name not in inputs:
            raise InputError(
                f"The 'kinds' table of stream '{stream}' names '{name}', which the stream does not "
                "watch. " + suggest(name, inputs)
            )
        if name not in trained:
            inputs[name] = _told(inputs[name], kind)
        elif name in settings.kinds and kind != inputs[name].kind:
            raise InputError(
                f"In stream '{stream}', a detector was trained with {name} as "
                f"'{inputs[name].kind}'. To change that, train with --treat '{name}={kind}'."
            )
    return tuple(inputs.values())


def _are_read_alike(one: Channel, other: Channel) -> bool:
    """Until it crosses its seam, an angle reads as it comes."""
    if [c.kind for c in (one, other) if c.kind in SEAMED_KINDS] in ([], ["angle"]):
        return True
    turn = one.period or TURN_DEG
    apart = abs((one.centre or 0.0) - (other.centre or 0.0)) / turn
    return (one.kind, one.period) == (other.kind, other.period) and apart < 1 / 4


def _told(channel: Channel, kind: str) -> Channel:
    keys: dict[str, object] = {"kind": kind, "period": None}
    if kind != "plain":  # nothing is known of how long it stands still
        keys["longest_flat_samples"] = 0
    return channel.model_copy(update=keys)


def near_misses(models_read: Sequence[str], names: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Each name that only the config gives, with an earlier one that it may be a slip for."""
    for at, name in enumerate(names):
        if name not in models_read:
            yield from [(name, other) for other in names[:at] if _is_slip(name, other)][:1]


def _is_slip(one: str, other: str) -> bool:
    if fold(one) == fold(other) or letters(one) == letters(other):
        return True
    one, other = letters(one), letters(other)
    if len(one) == len(other):  # Load1 and Load2 are siblings, unless two letters are swapped
        is_swap = sorted(one) == sorted(other) and not any(map(str.isdigit, one))
        return is_swap and len(one) > 3 and sum(map(str.__ne__, one, other)) == 2
    digits = ["".join(filter(str.isdigit, name)) for name in (one, other)]
    return digits[0] == digits[1] and SequenceMatcher(None, one, other).ratio() >= _NEAR_MISS
