"""rigwatch's own JSON: `{"t": 12.005, "Fx": 0.1}`, or a block with `dt` and lists."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from rigwatch.errors import InputError
from rigwatch.ingest.decoder import Decoded, MalformedMessageError
from rigwatch.ingest.formats.base import FormatDecoder
from rigwatch.ingest.formats.batch import Batch
from rigwatch.ingest.formats.documents import as_objects, flatten, load_json
from rigwatch.ingest.formats.stamps import as_stamp
from rigwatch.recordings.quality import with_flags_applied
from rigwatch.samples import Samples

_TIME, _STEP = "t", "dt"
_FLAT_SAMPLE = msgspec.json.Decoder(dict[str, float | bool | None])
_EVEN_WITHIN_STEPS = 0.01


class NativeDecoder(FormatDecoder):
    def decode(self, topic: str, payload: bytes, arrival_s: float, retained: bool) -> Decoded:
        samples = self.decode_run(topic, (payload,), arrival_s)
        if samples is None:
            return super().decode(topic, payload, arrival_s, retained)
        return Decoded([samples], {}, [])

    def decode_run(self, topic: str, payloads: Iterable[bytes], arrival_s: float) -> Samples | None:
        """The hot path: numbers and nulls under the same names, with stamps that need no pacer."""
        if not self.timeline.has_fine_stamps(topic):
            return None
        seconds, max_bytes = self.timeline.stamps.seconds, self.max_bytes
        channels: tuple[str, ...] = ()
        times: list[float] = []
        numbers: list[float | None] = []
        try:
            for payload in payloads:
                if len(payload) > max_bytes:
                    break
                readings = _FLAT_SAMPLE.decode(payload)
                time_s = seconds(readings.pop(_TIME, None), arrival_s)
                if time_s is None or _STEP in readings or not readings:
                    break
                if not times:
                    channels = self.names.shared(tuple(readings))
                elif tuple(readings) != channels:
                    break
                times.append(time_s)
                numbers += readings.values()
        except (msgspec.DecodeError, UnicodeDecodeError, MalformedMessageError):
            pass  # the general path words the error
        if not times:
            return None
        values = np.array(numbers, np.float64).reshape(len(times), -1)
        return Samples(np.array(times), channels, values)

    def read(self, topic: str, payload: bytes, batch: Batch) -> None:
        read_native(load_json(payload), batch)


def read_native(document: Any, batch: Batch) -> None:
    """Add a sample, a block, or a list of them."""
    for record in as_objects(document, "a sample"):
        readings = dict(with_flags_applied(flatten(record)))
        stamp = as_stamp(readings.pop(_TIME)) if _TIME in readings else None
        batch.add_record(stamp, readings.pop(_STEP, None), readings)


def encode_native(
    samples: Samples, dt_s: float, words: Mapping[str, Sequence[str | None]] | None = None
) -> bytes:
    """Return one sample, or a block, as native JSON. NaN becomes null.

    Rows that are not `dt_s` apart keep their own times, as a list under `t`.
    """
    if _TIME in samples.channels or _STEP in samples.channels:
        raise InputError(
            f"Native JSON keeps the names '{_TIME}' and '{_STEP}' for time. Rename that channel."
        )
    times = samples.times
    message: dict[str, Any]
    if len(times) == 1:
        message, values = {_TIME: float(times[0])}, samples.values[0]
    else:
        off_grid_s = np.abs(times - times[:1] - np.arange(len(times)) * dt_s)
        if len(times) and off_grid_s.max() <= _EVEN_WITHIN_STEPS * dt_s:
            message = {_TIME: float(times[0]), _STEP: float(dt_s)}
        else:
            message = {_TIME: times.tolist()}
        values = samples.values.T
    message.update(zip(samples.channels, values.tolist(), strict=True))
    for name, states in (words or {}).items():
        message.setdefault(name, states[0] if len(times) == 1 else states)
    return msgspec.json.encode(message)
