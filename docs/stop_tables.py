"""Rewrites the tables of stop.md from the interlock's rules. A test checks that they agree."""

import re
from pathlib import Path

from rigwatch.safety.rules import LATCH, MODES, PATIENCE_S, REFUSALS, WARNINGS

PAGE = Path(__file__).with_name("stop.md")
_OUTCOMES = {"stopped": "Stops the rig", "would-stop": "Is journalled as `would-stop`"}


def _modes():
    yield "Mode", "An active stop cause", "Alarms"
    for mode, rule in MODES.items():
        alarms = "Reach the operator" if rule.annunciates else "Only go to the journal"
        yield f"`{mode}`", _OUTCOMES.get(rule.on_cause, "Does nothing"), alarms


def _refusals():
    yield "Refusal", "Means", "What to do", "If it lasts"
    for name, reason in REFUSALS.items():
        alarm = {"stop": "Stop", "on_stale": "Alarm", None: ""}[reason.alarm]
        yield (
            f"`{name}`",
            reason.what,
            reason.advice,
            alarm + ", never muted" * reason.is_never_muted,
        )


def _warnings():
    yield "Warning", "Means"
    for name, text in WARNINGS.items():
        yield f"`{name}`", text


def _latch():
    yield "In", "On", "It goes to", "And does"
    states = {}
    for state, row in LATCH.items():
        for trigger, transition in row.items():
            waits = f" ({PATIENCE_S[state]:g} s)" if trigger.name == "TIMEOUT" else ""
            states.setdefault((trigger.value + waits, transition), []).append(state.value)
    for (trigger, (after, actions)), names in states.items():
        yield ", ".join(names), trigger, after.value, "; ".join(do.value for do in actions)


def with_tables(text):
    def table(match):
        header, *rows = globals()[f"_{match[1]}"]()
        lines = (f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))
        return f"<!-- {match[1]} -->\n{''.join(lines)}<!-- end -->"

    return re.sub(r"<!-- (\w+) -->\n.*?<!-- end -->", table, text, flags=re.DOTALL)


if __name__ == "__main__":
    PAGE.write_text(with_tables(PAGE.read_text("utf-8")), "utf-8")
