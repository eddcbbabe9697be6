import math
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from labtuner.drivers.codec import BYTE_ORDERS, Codec
from pyModbusTCP import utils as foreign

TYPES = ["bool", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"]
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)
codecs = st.builds(
    Codec,
    st.sampled_from(TYPES),
    st.sampled_from(BYTE_ORDERS),
    st.sampled_from([1.0, 0.1, -0.25, 100 / 27648, 1e3]),
    st.sampled_from([0.0, -273.15, 4.0]),
)


@pytest.mark.parametrize(
    ("kind", "order", "value", "words"),
    [
        ("float32", "ABCD", 123456.0, [0x47F1, 0x2000]),
        ("float32", "CDAB", 123456.0, [0x2000, 0x47F1]),
        ("float32", "BADC", 123456.0, [0xF147, 0x0020]),
        ("float32", "DCBA", 123456.0, [0x0020, 0xF147]),
        ("int16", "ABCD", -2, [0xFFFE]),
        ("uint16", "BADC", 0x1234, [0x3412]),
        ("int32", "CDAB", -65536, [0x0000, 0xFFFF]),
        ("uint32", "DCBA", 0x01020304, [0x0403, 0x0201]),
        ("int64", "ABCD", -1, [0xFFFF] * 4),
        ("uint64", "CDAB", 0x0001_0203_0405_0607, [0x0607, 0x0405, 0x0203, 0x0001]),
        ("float64", "DCBA", 1.0, [0, 0, 0, 0xF03F]),
        ("bool", "ABCD", 1, [1]),
    ],
)
def test_known_values_have_their_known_registers(kind, order, value, words):
    assert Codec(kind, order).encode(value) == words
    assert Codec(kind, order).decode(words) == value


@seeded
@given(st.floats(width=32, allow_nan=False, allow_infinity=False).filter(bool))
def test_floats_agree_with_another_modbus_library(value):
    whole = [foreign.encode_ieee(value)]
    assert Codec("float32", "ABCD").encode(value) == foreign.long_list_to_word(whole)
    assert Codec("float32", "CDAB").encode(value) == foreign.long_list_to_word(whole, big_endian=False)


@seeded
@given(codecs, st.lists(st.integers(0, 65535), min_size=4, max_size=4))
def test_whatever_a_device_holds_can_be_put_back(codec, words):
    value = codec.decode(words[: codec.size])
    if math.isfinite(value):
        assert codec.decode(codec.encode(value)) == pytest.approx(value, rel=1e-15)


@seeded
@given(codecs, st.lists(st.floats(-1e6, 1e6), min_size=3, max_size=3))
def test_rounding_never_leaves_the_bounds_and_is_what_the_device_holds(codec, numbers):
    low, value, high = sorted(numbers)
    try:
        nearest = codec.nearest(value, low, high)
    except ValueError:
        assert not low <= codec.nearest(value) <= high
    else:
        assert low <= nearest <= high or (low == high and nearest == pytest.approx(low, rel=1e-6))
        assert codec.decode(codec.encode(nearest)) == nearest


@seeded
@given(codecs, st.floats())
def test_a_value_is_encoded_closely_or_refused_and_never_wraps(codec, value):
    try:
        words = codec.encode(value)
    except ValueError:
        assert not codec.span[0] <= value <= codec.span[1]
    else:
        assert codec.decode(words) == pytest.approx(value, rel=1e-6, abs=abs(codec.scale) * 0.5001)


def test_a_bound_that_float32_would_round_outwards_is_rounded_inwards():
    assert struct.unpack("f", struct.pack("f", 0.7))[0] < 0.7
    assert 0.7 < Codec("float32").nearest(0.7, 0.7, 1) < 0.7 + 1e-7


def test_tenths_are_read_as_they_are_written():
    assert Codec("int16", scale=0.1).decode([3]) == 0.3
    assert Codec("uint16", scale=0.1, offset=-50).encode(21.56) == [716]
