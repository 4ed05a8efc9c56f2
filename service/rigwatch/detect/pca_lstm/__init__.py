"""pca-lstm: faults seen as a failure to predict, from one sample to seconds ahead.

E is the size of a prediction error and dE its rate of change. docs/reference/detectors/pca-lstm.md
gives the method.
"""

from rigwatch.detect.pca_lstm.detector import PcaLstm
from rigwatch.detect.pca_lstm.settings import Criterion, RunningScale, Settings

__all__ = ["DETECTOR", "Criterion", "PcaLstm", "RunningScale", "Settings"]

DETECTOR = PcaLstm
