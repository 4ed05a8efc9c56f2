"""sea-state-gmm: whether a machine's five-minute means suit the conditions that it works in.

`intervals` sums the samples, `judge` holds each interval against Gaussian mixtures, and `detector`
joins the two. docs/reference/detectors/sea-state-gmm.md gives the method.
"""

from rigwatch.detect.sea_state_gmm.detector import SeaStateGmm

DETECTOR = SeaStateGmm
