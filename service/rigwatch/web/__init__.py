"""The HTTP side: the operator page, metrics, health and commands."""
