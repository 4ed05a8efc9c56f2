"""lstm-ae: windows that a Conv1d-LSTM autoencoder cannot reconstruct.

See docs/reference/detectors/lstm-ae.md.
"""

from rigwatch.detect.lstm_ae.detector import LstmAe

DETECTOR = LstmAe
