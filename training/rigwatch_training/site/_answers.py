"""The three answers that a site's report opens with."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rigwatch.alarms.wording import named
from rigwatch.journal._campaign import QUIET_RUNS_TO_ARM, runs_needed_text
from rigwatch_training.channel_parts import may_miss_the_rig
from rigwatch_training.site.commissioning import Site, SiteDetector
from rigwatch_training.site.faults import JUMP

POOR_SHARE = 0.5  # of the made-up faults


class Answer(NamedTuple):
    question: str
    short: str
    why: str = ""
    steps: Sequence[str] = ()  # with commands between backticks


def answers(site: Site) -> list[Answer]:
    return [
        protection(site),
        readiness(site),
        Answer("What should I do next?", "", "", [*_steps(site)]),
    ]


def protection(site: Site) -> Answer:
    """Any doubt that the site is worth having comes before what it does."""
    stops, alarms = (
        ", and on ".join(d.kind.purpose for d in site.detectors if d.can_stop == can_stop)
        for can_stop in (True, False)
    )
    question, verb = "Is the rig protected?", "only raises" if site.can_stop else "raises"
    also = f" It {verb} an alarm on {alarms}." * bool(alarms)
    if not site.can_stop:
        question, short = "Does it stop the machine?", "This site only raises alarms."
        why = f"It never stops anything.{also}"
    elif site.is_armed:
        short = "The stop is armed, and protects the rig once it is wired and tested."
        why = f"While rigwatch runs, it stops the rig on {stops}.{also}"
    else:
        short = "rigwatch is not protecting the rig yet."
        why = (
            "The site is in shadow mode, so it only records when it would have stopped the rig. "
            f"Once armed, it stops the rig on {stops}.{also}"
        )
    if found := " ".join(doubts(site)):
        headline, _, cause = found.partition(". ")
        state = "The stop is armed all the same." if site.is_armed else short
        return Answer(question, f"{headline}.", f"{cause} {state} {why}")
    return Answer(question, short, why)


def readiness(site: Site) -> Answer:
    is_weak, quiet = any(doubts(site)), site.quiet_runs
    if not site.can_stop:
        question = "Is the site ready to use?"
        if is_weak:
            return Answer(question, "No.", "Its silence would not mean that the machine is sound.")
        why = "Go through its first week of alarms yourself before you send them to anyone."
        return Answer(question, "Yes, for a trial.", why)
    question = "Is the site ready to arm?"
    if is_weak:
        return Answer(question, "No.", "It would miss too many faults to be relied on.")
    if quiet >= QUIET_RUNS_TO_ARM:
        why = f"{quiet} new runs in a row had no false stop."
        return Answer(question, "Yes.", why)
    why = runs_needed_text(quiet)
    if site.is_armed:
        return Answer(question, "Not yet, though it is armed.", f"{why} It may stop a healthy run.")
    return Answer(question, "Not yet.", why)


def _steps(site: Site) -> Iterator[str]:
    if any(doubts(site)):
        yield (
            "Record channels that a fault would show in, such as loads, speeds or currents, and "
            "make the site again. Until then, rely only on limits that you set in the config."
        )
    if not site.can_stop:
        yield "Check below that each channel has the role that you expect."
        yield "Try it on a period whose faults you know: `rigwatch replay rigwatch.toml FILE`."
        yield "Start it with `rigwatch run rigwatch.toml`, and open the page that it names."
        return
    if site.quiet_runs < QUIET_RUNS_TO_ARM:
        yield (
            "Start it with `rigwatch run rigwatch.toml`, and make your usual test runs. "
            "`rigwatch runs` says when it is ready."
        )
    yield "Wire the stop to the rig, and check with `rigwatch test-stop` that the rig stops."
    if not site.is_armed:
        when = "When it is ready, arm" if site.quiet_runs < QUIET_RUNS_TO_ARM else "Arm"
        yield f"{when} it with `rigwatch arm`."


def doubts(site: Site) -> Iterator[str]:
    guards = [one.channel for one in site.channels if one.part == "guard"]
    if may_miss_the_rig(guards):
        yield (
            "This site may miss every fault of the rig. All that it watches "
            f"({named([c.name for c in guards])}) seems to measure the surroundings or a position."
        )
    main, little = site.detectors[0], "This site will catch little. Its main detector"
    if catches_nothing(main):
        yield f"{little} caught none of the faults that were made up to test it."
    elif main.candidate.trial and main.candidate.share < POOR_SHARE:
        yield (
            f"{little} caught only {main.candidate.share:.0%} of the faults that were made up to "
            "test it."
        )
    elif _needs_gross_jumps(main):
        yield f"{little} notices a jump only if it is larger than a channel's whole healthy range."


def catches_nothing(detector: SiteDetector) -> bool:
    sized = (caught for sizes in detector.smallest.values() for caught in sizes.values())
    return not any(sized) and not detector.candidate.share


def _needs_gross_jumps(detector: SiteDetector) -> bool:
    """In most of its channels."""
    channels = {channel.name: channel for channel in detector.bundle.manifest.channels}
    jumps = detector.smallest.get(JUMP, {})
    gross = sum(
        caught is None
        or caught.fault.size * detector.sizing.sigma(name)
        > (channels[name].high or 0.0) - (channels[name].low or 0.0)
        for name, caught in jumps.items()
    )
    return 2 * gross > len(jumps)
