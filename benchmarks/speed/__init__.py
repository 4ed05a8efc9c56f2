"""End-to-end speed, each figure beside its baseline. docs/evidence/speed.md has the results."""
