"""Rewrites the marked tables of docs/reference from the code. A test checks that they agree."""

import inspect
import re
from pathlib import Path

import typer

from rigwatch import cli
from rigwatch.cli.keys import key_rows
from rigwatch.detect.registry import KINDS
from rigwatch.safety.rules import LATCH, MODES, PATIENCE_S, REFUSALS, WARNINGS
from rigwatch.simulate.scenario import SIMULATORS

PAGES = [Path(__file__).parent / f"reference/{name}.md" for name in ("permit", "keys", "options")]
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


def _keys():
    subjects = [("read", ""), *(("train", kind) for kind in KINDS)]
    subjects += [*(("simulate", plant) for plant in SIMULATORS), ("cases", "")]
    for subject, name in subjects:
        rows = [(f"`{key}`", *rest) for key, *rest in key_rows(subject, name)]
        title = "--read" if subject == "read" else f"{subject} {name}".strip() + " --set"
        yield f"## `{title}`\n\n{_table([('Key', 'Default', 'Meaning'), *rows])}" if rows else ""


def _options():
    for name, command in typer.main.get_command(cli.app).commands.items():
        rows = [(f"`{_spelt(one)}`", _explained(one)) for one in command.params]
        about = inspect.cleandoc(command.help).replace("\b\n", "")
        yield f"## {name}\n\n{about}\n\n{_table([('Option', 'Meaning'), *rows])}"


def _spelt(parameter):
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    names = ", ".join([*parameter.opts, *parameter.secondary_opts])
    return f"{names} {parameter.metavar or ''}".strip()


def _explained(parameter):
    default = parameter.default
    is_shown = isinstance(default, str | int | float) and not isinstance(default, bool) and default
    return f"{parameter.help or ''}{f' [default: {default}]' if is_shown else ''}".strip()


def _table(rows):
    header, *rows = ([cell.replace("|", "\\|") for cell in row] for row in rows)
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, ["---"] * len(header), *rows))


def with_tables(text):
    def filled(match):
        parts = list(globals()[f"_{match[1]}"]())
        body = "\n".join(filter(None, parts)) if isinstance(parts[0], str) else _table(parts)
        return f"<!-- {match[1]} -->\n{body}<!-- end -->"

    return re.sub(r"<!-- (\w+) -->\n.*?<!-- end -->", filled, text, flags=re.DOTALL)


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(with_tables(page.read_text("utf-8")), "utf-8")
