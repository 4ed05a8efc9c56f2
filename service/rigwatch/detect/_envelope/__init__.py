"""envelope: a rig that is far outside its healthy state, however it got there.

docs/reference/detectors/envelope.md gives the method.
"""

from rigwatch.detect._envelope.detector import Envelope

DETECTOR = Envelope
