"""What a stream's scores do not show: how its messages arrive, and whether its rig has settled."""

import logging
from collections.abc import Iterable

from rigwatch.alarms.alarm import Alarm
from rigwatch.ingest.feed import Feed
from rigwatch.pipeline.feed_monitor import FeedMonitor, Now
from rigwatch.pipeline.settling import Settling
from rigwatch.safety.facts import Finding
from rigwatch.serve.recent_samples import RecentSamples
from rigwatch.serve.stop_delivery import StopDelivery

log = logging.getLogger(__name__)

_FOUND_S = 0.15  # what a tick finds holds until just after the next
_OVERDUE_ALARM_S = 2.0


class Lookout:
    def __init__(
        self, monitor: FeedMonitor, recent: RecentSamples, delivery: StopDelivery, moment: Now
    ) -> None:
        self._monitor, self._recent, self._permits = monitor, recent, delivery.permits
        self._settling = Settling(monitor.pipeline, delivery.stop)
        if stop := delivery.stop:
            monitor.pipeline.expect_cause(stop.detector, stop.channels)
        self._started_s = moment.steady_s
        self._lapse_count = self._run_count = 0

    def add(self, transitions: Iterable[Alarm]) -> None:
        self._settling.add(transitions)

    def unsettled(self, moment: Now) -> Alarm | None:
        """The detector's alarm, if any, that a reset or arming must wait for."""
        monitor = self._monitor
        return self._settling.unsettled(
            self._recent.newest_values,
            monitor.newest_s,
            is_fresh=monitor.is_fresh(moment),
            silence_s=monitor.timeliness.silence_s(moment.steady_s),
            age_s=moment.steady_s - self._started_s,
        )

    def tick(self, feed: Feed, moment: Now) -> None:
        """Tell the monitor what it finds."""
        monitor, until_s = self._monitor, moment.steady_s + _FOUND_S
        if dropped := feed.tally.dropped:
            monitor.note_shed(dropped["overload"] + dropped["over_rate"], moment)
        if feed.merger:
            monitor.note_merger_drops(feed.merger.lost_count + feed.dropped["name_clash"])
        if overdue := feed.overdue(monitor.pipeline.stopping_columns, moment.steady_s):
            is_lasting = max(overdue.values()) > _OVERDUE_ALARM_S
            finding = Finding(is_lasting, ", ".join(overdue), tuple(overdue))
            monitor.report("channel-stale", finding, until_s)
        for name, finding in self._permits.findings(moment.steady_s):
            monitor.report(name, finding, until_s)
        if monitor.has_unseen_past:
            self._log_lapse()
            if names := self._runaway(moment):
                monitor.report("unsettled", Finding(False, ", ".join(names), names), until_s)

    def _log_lapse(self) -> None:
        monitor, run_count = self._monitor, self._monitor.pipeline.grid.aligner.runs
        if self._lapse_count < monitor.lapse_count and self._run_count == run_count:
            log.warning(
                "%s: a detector has lost sight of the rig, so the permit pauses. Look for lost "
                "messages or missing channels",
                monitor.pipeline.stream,
            )
        self._lapse_count, self._run_count = monitor.lapse_count, run_count

    def _runaway(self, moment: Now) -> tuple[str, ...]:
        """Once the detectors are awake, the channels that show what they have missed."""
        monitor = self._monitor
        if monitor.findings(moment).keys() - {"unsettled", "idle"}:
            return ()
        names = () if monitor.is_idle else self._settling.running_away(self._recent.newest_values)
        monitor.has_unseen_past = bool(names)
        return names
