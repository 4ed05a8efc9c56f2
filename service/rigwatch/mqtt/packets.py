"""The few MQTT packets that are too frequent to leave to a client library.

MQTT 3.1.1, sections 2.2 (fixed header), 3.3 (PUBLISH), 3.4 (PUBACK) and 3.12 (PINGREQ). MQTT 5 puts
properties before a payload, and is otherwise the same.
"""

PUBLISH, RETAIN_FLAG, QOS_FLAGS = 0x30, 0x01, 0x06
PUBACK_HEADER = b"\x40\x02"
PINGREQ, PINGRESP = b"\xc0\x00", 0xD0
_LONGEST_LENGTH_BYTES = 4


class BrokenPacketError(Exception):
    """The bytes are not MQTT, so the connection is of no more use."""


def encode_length(length: int) -> bytes:
    """Seven bits a byte, lowest first. The eighth says that more follow."""
    digits = bytearray()
    while length > 0x7F:
        digits.append(length & 0x7F | 0x80)
        length >>= 7
    digits.append(length)
    return bytes(digits)


def read_length(data: bytes, at: int) -> tuple[int, int]:
    """Return a length and the position after it. Raises IndexError if it is cut short."""
    length = 0
    for place in range(_LONGEST_LENGTH_BYTES):
        digit = data[at + place]
        length |= (digit & 0x7F) << 7 * place
        if digit < 0x80:
            return length, at + place + 1
    raise BrokenPacketError


def publish_packet(topic: str, payload: bytes, *, has_properties: bool = False) -> bytes:
    """At QoS 0, and not retained."""
    name = topic.encode()
    length = 2 + len(name) + has_properties + len(payload)
    if length > 0x7F:
        head = b"%c%b%b" % (PUBLISH, encode_length(length), len(name).to_bytes(2))
    else:
        head = bytes((PUBLISH, length, 0, len(name)))
    return head + name + b"\0" * has_properties + payload
