"""What rigwatch keeps of the past: events, runs, the parts' health and the black boxes."""
