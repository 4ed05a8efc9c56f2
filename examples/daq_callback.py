"""Publishes each block that a DAQ's Python driver hands to its callback."""

import json
import socket

import paho.mqtt.client as mqtt


def block_publisher(channels, rate_hz, topic="lab/daq", host="127.0.0.1", port=1883):
    """Return the client, and a function to call with each block: a row for each channel."""
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    client.on_socket_open = lambda _client, _data, opened: opened.setsockopt(
        socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
    )
    client.reconnect_delay_set(max_delay=1)
    client.connect_async(host, port, keepalive=2)
    client.loop_start()
    count = 0

    def publish(block):
        nonlocal count
        # Counting the samples gives even stamps, however late the callback runs.
        message = {"t": count / rate_hz, "dt": 1 / rate_hz}
        message |= {name: [*map(float, row)] for name, row in zip(channels, block, strict=True)}
        count += len(block[0])
        client.publish(topic, json.dumps(message))  # at QoS 0, so that an outage leaves no backlog

    return client, publish
