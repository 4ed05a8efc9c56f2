"""When the rig may run. deploy/plc/rigwatch_guard.st is the same rule for a PLC."""

import math

# One change may be a permit that was left over, or that was held up in the network.
_CHANGES_NEEDED = 2


class Guard:
    """It reads no clock, and is denied until it is shown otherwise."""

    def __init__(self, timeout_s: float) -> None:
        self.may_run = False
        self._timeout_s = timeout_s
        self._permit: object = None
        self._changed_s = -math.inf
        self._changes = 0
        self._is_released = False  # a button that is down at the start may be stuck

    @property
    def has_permit(self) -> bool:
        return self._changes >= _CHANGES_NEEDED

    @property
    def permit_ends_s(self) -> float:
        return self._changed_s + self._timeout_s

    def scan(self, now_s: float, permit: object, is_stopped: bool, is_pressed: bool) -> bool:
        """`permit` is the latest that came, or None if none has."""
        if now_s >= self.permit_ends_s:
            self._changes = 0
        # Any change counts, since the counter starts again with rigwatch.
        if self._permit is not None and permit != self._permit:
            self._changed_s, self._changes = now_s, min(self._changes + 1, _CHANGES_NEEDED)
        self._permit = permit
        is_started, self._is_released = is_pressed and self._is_released, not is_pressed
        self.may_run = self.has_permit and not is_stopped and (self.may_run or is_started)
        return self.may_run
