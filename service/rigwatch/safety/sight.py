"""Whether a feed is seen well enough to let a rig run, from plain numbers.

A finding withholds the permit at once. It becomes an alarm only if it lasts.
"""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from rigwatch.safety.facts import Finding

_STALE_S, _STALE_MESSAGES = 2.0, 5.0
_PERMIT_TIMEOUT_S, _PERMIT_MESSAGES = 0.35, 2.5
_START_GRACE_S = 3.0
_SHORT_MESSAGE_S, _LONGEST_MESSAGE_S = 0.2, 10.0
_CLOCK_DRIFT = 1e-3  # between the sender's clock and ours; far more than any crystal's
_SHED_S = 2.0  # spans the pauses of a rate limit, which counts by the second
_UNSCORED_S, _UNSCORED_PERIODS = 0.25, 3  # rides out the look-back that follows a lost message
_LEAST_SCORED_SHARE, _SHARE_S, _SHARE_PERIODS = 0.6, 1.0, 10
_RATE_PERIODS = 64  # a sender that is too slow is named as that within these
_LASTING_S, _LONGEST_GAP_S = 2.0, 0.4
# A detector that starts afresh, or has lost sight of the rig, takes a fault under way for normal.
# So the permit stays off for longer than a rig's watchdog allows, however quick the return was.
BLIND_S = 1.0
_MOST_DROPPED_SHARE, _DROP_LOOK_S = 0.2, 0.2
_REFUSING_MARKS, _LASTING_MARKS, _MOST_MARKS = 6, 20, 24
_FOREIGN_PERMITS, _FOREIGN_S = 3, 2.0  # two may be those of our last process, held up on the way


@dataclass(frozen=True)
class Allowances:
    period_s: float
    can_stop: bool
    stale_after_s: float | None
    permit_timeout_s: float | None
    max_lag_s: float
    quiet_s: float  # how long a healthy feed may be silent, if it reports on change only


class Timeliness:
    """Finds `stale` and `behind`."""

    def __init__(self, allowances: Allowances, now_s: float) -> None:
        self.lag_s = 0.0
        self.message_s = allowances.period_s  # how much data a message is allowed to hold
        self.wait_s = 0.0  # of a merged row, for a late source
        self.rest_s = 0.0  # for which samples may be gathered before they are scored
        self.heard_s = math.inf  # the last real report, where rows are made of held values
        self._allowances = allowances
        self._started_s = now_s
        self._arrived_s = self._shed_s = -math.inf
        self._least_delay_s = math.inf
        self._first_messages_s: list[float] = []
        self._excess_age_s: float | None = None

    @property
    def stale_after_s(self) -> float:
        allowances = self._allowances
        usual_s = max(_STALE_S, _STALE_MESSAGES * self.message_s, allowances.quiet_s)
        return (allowances.stale_after_s or max(usual_s, 2 * self.wait_s)) + self.rest_s

    def silence_s(self, now_s: float) -> float:
        return now_s - min(self._arrived_s, self.heard_s)

    def is_fresh(self, now_s: float) -> bool:
        usual_s = max(_PERMIT_TIMEOUT_S, _PERMIT_MESSAGES * self.message_s)
        timeout_s = (self._allowances.permit_timeout_s or usual_s) + self.rest_s
        return self.silence_s(now_s) <= min(timeout_s, self.stale_after_s)

    def note_message(self, length_s: float) -> None:
        """A feed that can stop a rig is held to its first two, or it could stretch its timeout."""
        allowances, first_s = self._allowances, self._first_messages_s
        if len(first_s) < 2:
            first_s.append(length_s)
        if allowances.can_stop and allowances.permit_timeout_s is None:
            length_s = min(length_s, max(min(first_s), _SHORT_MESSAGE_S))
        self.message_s = max(min(length_s, _LONGEST_MESSAGE_S), allowances.period_s)

    def note_arrival(self, now_s: float) -> None:
        """Of samples that could not be used."""
        self._arrived_s = now_s

    def note_samples(self, now_s: float, newest_s: float, excess_age_s: float | None) -> None:
        """`excess_age_s` is the age of a dated sample that is older than allowed."""
        # The two clocks have an unknown offset, so lag counts from the quickest delivery so far.
        # A lag that is too long must not wear off as if it were drift.
        if not (self._allowances.can_stop and self.is_lagging):
            self._least_delay_s += _CLOCK_DRIFT * (now_s - self._arrived_s)
        self._least_delay_s = min(self._least_delay_s, now_s - newest_s)
        self.lag_s = now_s - newest_s - self._least_delay_s
        self._arrived_s, self._excess_age_s = now_s, excess_age_s

    def note_shedding(self, now_s: float) -> None:
        self._shed_s = now_s

    def note_set_back(self, step_s: float) -> None:
        """The sender's clock has stepped back, which is no lag."""
        self._least_delay_s += step_s

    def take_baseline(self) -> None:
        """Count lag from the next delivery on."""
        self._least_delay_s, self.lag_s = math.inf, 0.0

    @property
    def is_lagging(self) -> bool:
        return self.lag_s > self._allowances.max_lag_s + self.message_s + self.wait_s + self.rest_s

    @property
    def shown_lag_s(self) -> float:
        return self._excess_age_s or self.lag_s

    def findings(self, now_s: float) -> Iterator[tuple[str, Finding]]:
        if not self.is_fresh(now_s):
            silence_s = self.silence_s(now_s)
            if silence_s == math.inf:
                silence_s = now_s - self._started_s - _START_GRACE_S + _STALE_S
            after_s = self.stale_after_s
            yield "stale", Finding(silence_s > after_s, details={"after_s": after_s})
            if silence_s > after_s:
                return
        if now_s - self._shed_s < _SHED_S:
            cause = "messages come too fast, and some are dropped"
        elif self._excess_age_s:
            cause = "the stamps are far from this computer's clock"
        elif self.is_lagging:
            cause = None
        else:
            return
        note = ": ".join(filter(None, [f"{self.shown_lag_s:.1f} s", cause]))
        yield "behind", Finding(True, note, details={"lag_s": self.shown_lag_s, "cause": cause})


class Coverage:
    """How much of the latest data one detector, or one group of channels, has answered for."""

    def __init__(
        self,
        period_s: float,
        warm_up_s: float,
        timeout_s: float | None,
        *,
        detects_stops: bool = False,
    ) -> None:
        self._period_s = period_s
        self._allowed_s = max(_UNSCORED_S, _UNSCORED_PERIODS * period_s, timeout_s or 0.0)
        self._warm_up_s = warm_up_s + self._allowed_s
        self._decay = 1 - 1 / max(_SHARE_S / period_s, _SHARE_PERIODS)
        self._warming_s = 0.0  # spent since the gate opened; time at idle pays it back
        self._blind_start_s = BLIND_S * detects_stops
        self.restart()

    def restart(self) -> None:
        self._run_s = 0.0
        self._forget()

    def _forget(self) -> None:
        self.has_answered = False
        self._share = 1.0
        self._silent_s = self._thin_s = 0.0

    def note_rows(self, count: int, *, are_answered: bool) -> None:
        self._run_s += count * self._period_s
        if are_answered:
            self.has_answered, self._silent_s, self._warming_s = True, 0.0, 0.0
        else:
            self._silent_s += count * self._period_s
        if self.has_answered:
            self._share += (are_answered - self._share) * (1 - self._decay**count)
        else:
            self._warming_s += count * self._period_s
        is_thin = self._share < _LEAST_SCORED_SHARE
        self._thin_s = self._thin_s + count * self._period_s if is_thin else 0.0

    def note_gap(self, count: int) -> None:
        """One gap, however long, is for `stale` to judge. Many of them thin the share."""
        most = round(_LONGEST_GAP_S / self._period_s)
        self.note_rows(min(count, max(most, 1)), are_answered=False)

    def note_idle(self, count: int) -> None:
        self._forget()
        self._run_s = math.inf
        self._warming_s = max(
            min(self._warming_s, 2 * self._warm_up_s) - count * self._period_s, 0.0
        )

    @property
    def is_enough(self) -> bool:
        return self._is_answering and self._run_s >= self._blind_start_s

    @property
    def _is_answering(self) -> bool:
        return self.has_answered and self._silent_s <= self._allowed_s and not self._thin_s

    @property
    def is_warming_up(self) -> bool:
        """For no longer than it should take, however often the gate closes for a moment."""
        if self.has_answered:
            return self._is_answering and not self.is_enough
        return self._warming_s <= self._warm_up_s

    @property
    def is_lastingly_short(self) -> bool:
        thin_s = self._thin_s - _RATE_PERIODS * self._period_s
        return max(self._silent_s, thin_s) > _LASTING_S + self._warm_up_s


class Drops:
    """Finds `dropping`. One burst of late samples, as after an outage, is not that."""

    def __init__(self) -> None:
        self._kept = self._dropped = self._marks = 0
        self._due_s = -math.inf

    def note_counts(self, now_s: float, kept: int, dropped: int) -> None:
        """Both count from the start."""
        arrived = kept - self._kept + dropped - self._dropped
        if now_s >= self._due_s and arrived:
            is_bad = dropped - self._dropped > _MOST_DROPPED_SHARE * arrived
            # A bad look weighs double, so that a sender of long blocks is seen too.
            self._marks = min(max(self._marks + (2 if is_bad else -1), 0), _MOST_MARKS)
            self._kept, self._dropped, self._due_s = kept, dropped, now_s + _DROP_LOOK_S

    def findings(self) -> Iterator[tuple[str, Finding]]:
        if self._marks >= _REFUSING_MARKS:
            yield "dropping", Finding(self._marks >= _LASTING_MARKS)


class PermitCounter:
    """Numbers our permits, and finds `foreign-permit` in those that come back."""

    def __init__(self) -> None:
        self._sent = self._heard = 0
        self._foreign_s = deque([-math.inf] * _FOREIGN_PERMITS, _FOREIGN_PERMITS)

    def next_number(self) -> int:
        self._sent += 1
        return self._sent

    def hear(self, number: int | None, now_s: float) -> None:
        """Ours come back in order, each at most once."""
        if number is not None and self._heard < number <= self._sent:
            self._heard = number
        else:
            self._foreign_s.append(now_s)

    def findings(self, now_s: float) -> Iterator[tuple[str, Finding]]:
        if now_s - self._foreign_s[0] < _FOREIGN_S:
            yield "foreign-permit", Finding(True)
