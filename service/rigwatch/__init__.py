"""Real-time anomaly detection for lab DAQ and SCADA feeds."""

import os

from rigwatch import aliases

# onnxruntime would otherwise report its use to its maker. It reads this when it is imported.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")

aliases.install()

__version__ = "0.1.0"
