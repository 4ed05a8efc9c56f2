"""normal-behaviour: responses that stray from what the conditions imply.

See docs/reference/detectors/normal-behaviour.md.
"""

from rigwatch.detect.normal_behaviour.detector import NormalBehaviour

DETECTOR = NormalBehaviour
