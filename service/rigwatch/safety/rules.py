"""The stop's rules, as tables. `make docs` draws those of docs/reference/permit.md from them."""

from enum import Enum
from typing import Literal, NamedTuple, TypeAlias

Mode: TypeAlias = Literal["armed", "shadow", "disarmed"]


class ModeRule(NamedTuple):
    on_cause: Literal["stopped", "would-stop"] | None  # what an active stop cause leads to
    annunciates: bool  # whether the stream's alarms reach the operator


MODES: dict[Mode, ModeRule] = {
    "armed": ModeRule("stopped", annunciates=True),
    "shadow": ModeRule("would-stop", annunciates=True),
    "disarmed": ModeRule(None, annunciates=False),
}


# A stream's state in one word is the first of these that it has a reason for, or else "ok".
STATES = ("stopped", "disarmed", "blind", "waiting", "idle")


class Reason(NamedTuple):
    """A reason to refuse the permit."""

    what: str
    advice: str
    state: str = "blind"  # one of STATES; a finding that lasts is always "blind"
    # The action of the alarm that it becomes if it lasts: the stream's `on_stale`, or a stop.
    alarm: Literal["on_stale", "stop"] | None = None
    is_never_muted: bool = False
    waived_by: str | None = None  # a key of the config


# In the order in which they are shown. A stream with none of them has the permit.
REFUSALS: dict[str, Reason] = {
    "stopped": Reason("A stop is latched", "Inspect the rig, then reset it.", "stopped"),
    "stop-cause-active": Reason(
        "An alarm that stops the rig is active", "Mend its cause.", "stopped"
    ),
    "disarmed": Reason(
        "The stream is disarmed",
        "Arm it. If the rig must run unguarded during set-up, set permit_when_disarmed = true.",
        "disarmed",
        waived_by="permit_when_disarmed",
    ),
    "not-in-charge": Reason(
        "This worker is taking the stream over, or has lost it", "Wait a few seconds.", "waiting"
    ),
    "output-link": Reason(
        "A stop would not reach the broker", "Check the broker and the network.", "waiting"
    ),
    "input-link": Reason(
        "Samples would not reach rigwatch", "Check the broker and the network.", "waiting"
    ),
    "foreign-permit": Reason(
        "Something else sends permits for this stream",
        "End the other service, or give its stream another name.",
        alarm="stop",
        is_never_muted=True,
    ),
    "internal-error": Reason(
        "rigwatch failed while it judged samples",
        "The log has the error. Please report it.",
        alarm="on_stale",
        is_never_muted=True,
    ),
    "stale": Reason(
        "No new samples arrive",
        "Check the sender and the topic. If it sends long blocks or bursts, set permit_timeout_s.",
        "waiting",
        "on_stale",
    ),
    "wrong-rate": Reason(
        "The stamps are more than 7% off the stream's rate, so only limits judge the samples",
        "Correct the sender, or set rate_hz. Two senders on one topic look like this too.",
        alarm="on_stale",
    ),
    "behind": Reason(
        "Samples are judged too long after they were taken",
        "Check the network and the load. If the sender's clock is merely off, set max_data_age_s. "
        "If it has paused, reset the stream to accept the present delay as normal. If it pauses "
        "between all runs, set runs.clock_pauses = true.",
        alarm="on_stale",
    ),
    "dropping": Reason(
        "Many samples are dropped as late or out of order",
        "Look for a second sender on the topic. If one source is merely slow, raise max_wait_s.",
        alarm="on_stale",
    ),
    "frozen": Reason(
        "Messages arrive with new timestamps, but no value changes",
        "Check the gateway's link to its PLC. If constant values are normal, set "
        "health.flatline_s or health.ignore.",
    ),
    "wrong-units": Reason(
        "The feed seems to be in other units than the model was trained on",
        "Correct the sender, or train again. If it is right, add the channel to health.ignore.",
        alarm="on_stale",
    ),
    "channel-missing": Reason(
        "A channel that a gate, arm_when or a stop limit needs has no numeric value",
        "Send it as a number. If it is sent only now and then, set permit_timeout_s.",
        "waiting",
        "on_stale",
        is_never_muted=True,
    ),
    "channel-stale": Reason(
        "A channel that can stop the rig, or turn a guard off, is held at an old value",
        "Check its source. If it is sent only when it changes, set that source's max_age_s.",
        alarm="on_stale",
    ),
    "not-scored": Reason(
        "The detectors that guard the rig could judge too few of the latest samples",
        "Look for missing channels and lost messages.",
        "waiting",
        "on_stale",
    ),
    "warming-up": Reason(
        "A detector is warming up, after a start or a loss of samples",
        "Keep the samples coming.",
        "waiting",
    ),
    "unsettled": Reason(
        "The rig is beyond its trained range and still moving, and no detector saw how that began",
        "Bring it to rest, or let it settle.",
        "waiting",
    ),
    "idle": Reason(
        "The gate is closed, so the detectors do not score",
        "If the rig needs the permit to start, set permit_when_idle = true.",
        "idle",
        waived_by="permit_when_idle",
    ),
}

# These leave the permit alone, but it promises less than it seems to.
WARNINGS: dict[str, str] = {
    "cannot-stop": (
        'It only raises alarms. If it should stop a rig, set action = "stop" on a detector or a '
        "limit."
    ),
    "stop-topic-unproven": (
        "The stop topic has not been tested yet, so the broker's access rules could block a stop "
        "unnoticed. Test it with 'rigwatch test-stop'."
    ),
}


class LatchState(Enum):
    CLEAR = "clear"
    SENT = "sent"
    UNDELIVERED = "undelivered"
    DELIVERED = "delivered"
    RESETTING = "resetting"
    RESET_TAKEN = "reset taken"
    RESET_HEARD = "reset heard"


class Trigger(Enum):
    TRIP = "a stop cause, or a test"
    FOREIGN_STOP = "another client's stop"
    OWN_STOP = "our stop comes back"
    ALL_CLEAR = "an all-clear comes"
    OTHER = "anything else comes"
    RESET = "a reset is accepted"
    TAKEN = "the broker acknowledges the all-clear"
    TIMEOUT = "no answer in time"


class Do(Enum):
    PUBLISH_STOP = "publish the stop"
    PUBLISH_CLEAR = "publish the all-clear"
    SAVE = "save"
    RAISE_UNDELIVERED = "raise `stop-not-delivered`"
    CLEAR_UNDELIVERED = "clear `stop-not-delivered`"
    GRANT_RESET = "grant the reset"
    FAIL_RESET = "refuse the reset"
    GIVE_UP_RESET = "give the reset up"
    RECORD = "journal it"
    FORGET_CAUSES = "clear the alarms, so that a cause that lasts is raised anew"
    PUBLISH_MODE = "publish the mode"
    SEND_PERMIT = "send a permit"


Transition: TypeAlias = tuple[LatchState, tuple[Do, ...]]

_LATCHED: Transition = LatchState.SENT, (Do.PUBLISH_STOP, Do.SAVE, Do.RECORD)
_RELATCHED: Transition = LatchState.SENT, (Do.PUBLISH_STOP, Do.SAVE, Do.RECORD, Do.FAIL_RESET)
_CLEARED: Transition = LatchState.CLEAR, (Do.CLEAR_UNDELIVERED, Do.GRANT_RESET)
_WHILE_STOPPED: dict[Trigger, Transition] = {
    Trigger.OWN_STOP: (LatchState.DELIVERED, (Do.CLEAR_UNDELIVERED,)),
    Trigger.ALL_CLEAR: (LatchState.SENT, (Do.PUBLISH_STOP,)),
    Trigger.OTHER: (LatchState.SENT, (Do.PUBLISH_STOP,)),
    Trigger.RESET: (LatchState.RESETTING, (Do.PUBLISH_CLEAR, Do.FORGET_CAUSES)),
}
_WHILE_UNHEARD: dict[Trigger, Transition] = _WHILE_STOPPED | {
    Trigger.TIMEOUT: (LatchState.UNDELIVERED, (Do.PUBLISH_STOP, Do.RAISE_UNDELIVERED)),
}
_WHILE_RESETTING: dict[Trigger, Transition] = {
    Trigger.TRIP: _RELATCHED,
    Trigger.FOREIGN_STOP: _RELATCHED,
    Trigger.TIMEOUT: (LatchState.SENT, (Do.PUBLISH_STOP, Do.GIVE_UP_RESET)),
}

# A trigger that a state lacks changes nothing. The rig is stopped in every state but CLEAR, and
# only a reset that the broker has both acknowledged and passed on leads back there.
LATCH: dict[LatchState, dict[Trigger, Transition]] = {
    LatchState.CLEAR: {Trigger.TRIP: _LATCHED, Trigger.FOREIGN_STOP: _LATCHED},
    LatchState.SENT: _WHILE_UNHEARD,
    LatchState.UNDELIVERED: _WHILE_UNHEARD,
    LatchState.DELIVERED: _WHILE_STOPPED,
    LatchState.RESETTING: _WHILE_RESETTING
    | {
        Trigger.TAKEN: (LatchState.RESET_TAKEN, ()),
        Trigger.ALL_CLEAR: (LatchState.RESET_HEARD, ()),
    },
    LatchState.RESET_TAKEN: _WHILE_RESETTING | {Trigger.ALL_CLEAR: _CLEARED},
    LatchState.RESET_HEARD: _WHILE_RESETTING
    | {Trigger.TAKEN: _CLEARED, Trigger.OWN_STOP: (LatchState.RESETTING, ())},
}

# How long each state waits for the broker before a TIMEOUT, s.
PATIENCE_S: dict[LatchState, float] = {
    LatchState.SENT: 2.0,
    LatchState.UNDELIVERED: 2.0,
    LatchState.RESETTING: 3.0,
    LatchState.RESET_TAKEN: 3.0,
    LatchState.RESET_HEARD: 3.0,
}
