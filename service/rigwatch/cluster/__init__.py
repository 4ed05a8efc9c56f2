"""Workers that share a farm's streams through NATS JetStream.

docs/reference/cluster.md has the design.
"""
