import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.formats.feed import NOW_S, Feed

CODES = {
    "int8": "b",
    "int16": "h",
    "int32": "i",
    "int64": "q",
    "float32": "f",
    "float64": "d",
    "uint8": "B",
    "uint16": "H",
    "uint32": "I",
    "uint64": "Q",
}


def binary(time_unit="auto", **options):
    return Feed("binary", rate_hz=2, time_unit=time_unit, binary={"columns": ["a", "b"], **options})


def labview(**options):
    return Feed("labview", rate_hz=2, labview={"columns": ["a"], **options})


@pytest.mark.parametrize("dtype", CODES)
@given(
    rows=st.lists(st.tuples(st.integers(0, 127), st.integers(0, 127)), min_size=1, max_size=5),
    byte_order=st.sampled_from(["little", "big"]),
    layout=st.sampled_from(["interleaved", "planar"]),
)
def test_every_layout(dtype, rows, byte_order, layout):
    expected = np.array(rows) * (1 if dtype.startswith("u") else -1)
    numbers = expected.ravel("C" if layout == "interleaved" else "F").tolist()
    mark = "<" if byte_order == "little" else ">"
    payload = struct.pack(f"{mark}{len(numbers)}{CODES[dtype]}", *numbers)
    [samples] = binary(dtype=dtype, byte_order=byte_order, layout=layout).decode(payload).samples
    np.testing.assert_array_equal(samples.values, expected)


def test_header_stamp_scale_offset_and_a_column_left_out():
    feed = binary(
        "ms",
        columns=["a", "", "b"],
        dtype="int16",
        header_bytes=2,
        time_dtype="uint32",
        scale=[0.5, 1, 2],
        offset=10,
    )
    assert feed.rows(b"RW" + struct.pack("<I6h", 1500, -2, 0, 3, 4, 0, 5)) == [
        (1.5, {"a": 9, "b": 16}),
        (2.0, {"a": 12, "b": 20}),
    ]


def test_nan_infinity_and_overflow_spoil_only_themselves():
    signalling_nan = bytes.fromhex("0100807f")
    payload = signalling_nan + struct.pack("<3f", 1, np.inf, 3e38)
    rows = binary(dtype="float32", scale=1e300).rows(payload)
    assert [row for _, row in rows] == [{"a": None, "b": 1e300}, {"a": None, "b": None}]


def test_a_part_of_a_sample_is_refused():
    binary(dtype="float32").refusal(bytes(12), match="not a whole number of samples")


def test_labview_array():
    assert labview().rows(bytes.fromhex("00000001 3FF0000000000000")) == [(NOW_S, {"a": 1})]


@pytest.mark.parametrize(("byte_order", "mark"), [("big", ">"), ("little", "<")])
def test_labview_timestamp_counts_from_1904(byte_order, mark):
    stamp = ((int(NOW_S) + 2_082_844_800 << 64) + (1 << 62)).to_bytes(16, byte_order)
    feed = labview(timestamp=True, dt=True, dtype="float32", byte_order=byte_order)
    assert feed.rows(stamp + struct.pack(f"{mark}di2f", 0.125, 2, 1, 2)) == [
        (NOW_S + 0.25, {"a": 1}),
        (NOW_S + 0.375, {"a": 2}),
    ]


def test_labview_table_either_way_round():
    payload = struct.pack(">2i6d", 3, 2, *range(6))
    feed = labview(columns=["a", "b"], dimensions=2, layout="interleaved")
    assert feed.decode(payload).samples[0].values.tolist() == [[0, 1], [2, 3], [4, 5]]
    labview(columns=["a", "b"], dimensions=2).refusal(payload, match="3 by 2")


@pytest.mark.parametrize("sizes", [(2**31 - 1, 2**31 - 1), (-1, -1), (1, 2)])
def test_labview_sizes_are_not_trusted(sizes):
    labview(dimensions=2).refusal(struct.pack(">2id", *sizes, 1), match="8 bytes follow")


def test_labview_empty_array():
    assert labview().rows(bytes(4)) == []
