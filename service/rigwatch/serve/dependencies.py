"""What a stream needs from the process that runs it: the service, or a cluster's worker."""

from collections.abc import Callable
from dataclasses import dataclass, field

from rigwatch.alarms.alarm_list import AlarmList
from rigwatch.dispatch.latch import LatchStore
from rigwatch.dispatch.publisher import Publisher
from rigwatch.journal.black_boxes import BlackBoxes
from rigwatch.serve._health_store import HealthStore
from rigwatch.serve._run_keeper import RunLog
from rigwatch.serve._run_store import RunStore
from rigwatch.serve.background import BackgroundJob


@dataclass(frozen=True)
class StreamDependencies:
    publisher: Publisher
    latches: LatchStore
    open_alarm_list: Callable[[str], AlarmList]  # by the stream's name, as it was last stored
    black_boxes: BlackBoxes
    time_trip: Callable[[float], None]  # takes a stop's latency, s
    spawn: Callable[[BackgroundJob], None]
    owns: Callable[[str], bool] = lambda _: True  # whether a stream of that name belongs here
    is_in_charge: Callable[[], bool] = lambda: True  # no other process can be
    # Whether messages get through just now, to a stream that can stop a rig or to another.
    is_reachable: Callable[[bool], bool] = lambda _: True
    runs: RunStore = field(default_factory=RunStore)
    run_log: RunLog | None = None  # without it, no stream is cut into runs
    health: HealthStore | None = None  # without it, no days are kept and nothing is carried over
