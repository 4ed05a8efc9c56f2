"""From scores to alarms, and the operator's list of them. No I/O."""
