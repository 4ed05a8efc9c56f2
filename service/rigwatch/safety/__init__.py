"""The one place that decides whether a rig may run: no I/O, no clock and no arrays."""
