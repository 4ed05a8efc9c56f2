"""One table of cases, for the relay's rule and for the PLC's."""

import pytest

from rigwatch._relay.guard import Guard
from tests.neighbours.plc import Plc, function_block

# Each character is 0.1 s. A digit is a permit that comes then; S a stop that stands; P the button
# held down; R the rig allowed to run.
CASES = {
    "a start": ("123456789", "", "...P.....", "...RRRRRR"),
    "no start without a press": ("123456789", "", "", "........."),
    "a press is not remembered": ("..3456789", "", ".P.......", "........."),
    "a button stuck from power-up": ("123456789", "", "PPPPPP.P.", ".......RR"),
    "a left-over permit": ("7........", "", ".P.P.P...", "........."),
    "a left-over permit and one more": ("78.......", "", "..P.P....", "........."),
    "a permit that repeats": ("12333333333", "", "...P.......", "...RRRR...."),
    "a short pause": ("1234..5678", "", "...P......", "...RRRRRRR"),
    "a long pause": ("1234......56789", "", "...P.........P.", "...RRRRR.....RR"),
    "one late permit after a pause": ("1234......5...", "", "...P.......P..", "...RRRRR......"),
    "a counter that restarts": ("6789123456", "", "...P......", "...RRRRRRR"),
    "a stop": ("1234567891", ".....SS...", "...P....P.", "...RR...RR"),
    "a press during a stop": ("123456789", "SSSSS....", "...P.....", "........."),
    "a button held through a stop": ("123456789", ".....S...", "...PPPPPP", "...RR...."),
}


@pytest.fixture(scope="module")
def block():
    return function_block()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", ["relay", "PLC"])
def test_the_rig_runs_only_when_it_may(block, kind, case):
    permits, stops, presses, expected = CASES[case]
    guard, permit, seen = Guard(0.5) if kind == "relay" else Plc(block), None, ""
    for step, digit in enumerate(permits):
        permit = int(digit) if digit.isdigit() else permit
        inputs = permit, stops[step : step + 1] == "S", presses[step : step + 1] == "P"
        scans = [guard.scan(step / 10 + scan / 100, *inputs) for scan in range(10)]
        seen += "R" if scans[-1] else "."
    assert seen == expected
