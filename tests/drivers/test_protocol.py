import zlib
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from damage import JSON, damaged
from ulfd_drivers import protocol

MESSAGES = [
    protocol.Data(shot=7, number=3),
    protocol.Fire(shot=7, kind="line", step=(1, 2)),
    protocol.ReadoutInfo(boot="b", channels=("A", "B"), sample_type="int16", sample_rate=1e4),
]


def test_the_wire_format_is_as_documented():
    header = b'{"protocol": 1, "type": "data", "shot": 7, "number": 3, "later": "ignored"}'
    frames = [header, b"\1\0\2\0", zlib.crc32(header + b"\1\0\2\0").to_bytes(4, "little")]
    message, payload = protocol.decode(frames)
    assert message == MESSAGES[0]
    assert protocol.samples_of(payload, MESSAGES[2], 1).tolist() == [[1], [2]]
    with pytest.raises(protocol.ProtocolError, match="4 bytes instead of 8"):
        protocol.samples_of(payload, MESSAGES[2], 2)
    with pytest.raises(protocol.VersionError, match="version 2"):
        protocol.decode(protocol.encode({"protocol": 2, "type": "hello"}))


@given(st.data(), st.sampled_from(MESSAGES), st.integers(0, 2))
def test_any_damage_to_a_hardware_message_is_noticed(data, message, frame):
    frames = protocol.encode(message, b"samples")
    frames[frame] = data.draw(damaged(frames[frame]))
    with pytest.raises(protocol.ProtocolError):
        protocol.decode(frames)


@given(st.data(), st.sampled_from(MESSAGES), JSON)
def test_wrong_fields_with_a_right_checksum_give_clean_errors(data, message, value):
    fields = message.model_dump()
    fields[data.draw(st.sampled_from([*fields, "protocol"]))] = value
    with suppress(protocol.ProtocolError):
        assert isinstance(protocol.decode(protocol.encode(fields))[0], protocol.Message)
