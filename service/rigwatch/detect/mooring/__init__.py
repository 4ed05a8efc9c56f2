"""mooring: how fouled the lines are and how far an anchor has moved, from a floater's motions.

An inverse network reads the damage from the features of a window. A forward network then says
which features that damage would give; if they are not the measured ones, no number is given.
docs/reference/detectors/mooring.md gives the method.
"""

from rigwatch.detect.mooring.detector import MooringDetector

DETECTOR = MooringDetector
