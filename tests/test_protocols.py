"""The parts of the daemon and the drivers that do no I/O, and the journal."""

import json
import zlib
from collections import Counter
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ulfd.daemon.commands import parse_request
from ulfd.daemon.journal import JournalWriter, read_journal
from ulfd.daemon.shot_queue import ScanFailed, ShotQueue, Wanted
from ulfd.errors import RequestRefused
from ulfd_drivers import protocol

JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=5,
)
MESSAGES = [
    protocol.Data(shot=7, number=3),
    protocol.Fire(shot=7, kind="line", step=(1, 2)),
    protocol.ReadoutInfo(boot="b", channels=("A", "B"), sample_type="int16", sample_rate=1e4),
]
RECORDS = [({"index": i}, bytes([i]) * 40 + b"ULFJ") for i in range(6)]


@st.composite
def damaged(draw, content):
    """Cut short, or with one byte altered."""
    place = draw(st.integers(0, len(content) - 1))
    if draw(st.booleans()):
        return content[:place]
    return content[:place] + bytes([content[place] ^ draw(st.integers(1, 255))]) + content[place + 1 :]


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


@given(st.data(), JSON)
def test_damaged_requests_give_clean_errors(data, value):
    request = {"api": 1, "command": "scan", "label": "x", "id": "cal-000001"}
    altered = json.dumps(request | {data.draw(st.sampled_from(list(request))): value}).encode()
    for frame in (altered, data.draw(damaged(json.dumps(request).encode()))):
        try:
            assert parse_request([frame]).api == 1
        except RequestRefused as refusal:
            assert refusal.code == "bad_request"


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    path = tmp_path_factory.mktemp("journal") / "journal.bin"
    writer = JournalWriter(path)
    for record in RECORDS:
        writer.append(*record)
    writer.close()
    return path, path.read_bytes()


@given(st.data())
def test_damage_to_a_journal_costs_only_what_it_touches(journal, data):
    path, whole = journal
    content = data.draw(damaged(whole))
    path.write_bytes(content)
    found = list(read_journal(path))
    assert all(record in RECORDS for record in found)
    if len(content) == len(whole):
        assert len(found) >= len(RECORDS) - 1
    else:
        assert found == [record for record in RECORDS if record[1] in content]
    writer = JournalWriter(path)
    writer.append({"index": 99}, b"after the crash")
    writer.close()
    assert list(read_journal(path)) == [*found, ({"index": 99}, b"after the crash")]


def test_lost_shots_are_repeated_and_doubles_ignored():
    counts, wanted = Counter(), [Wanted("line", i) for i in range(5)]
    queue = ShotQueue(wanted, retries=1, first_id=0, counts=counts)
    assert [shot for shot, _ in queue.to_fire()] == [1, 2, 3, 4, 5]
    for shot in (3, 2, 4, 5):
        assert queue.arrived(shot) == wanted[shot - 1]
        queue.accept(shot)
    assert queue.arrived(5) is None
    assert (queue.to_fire(), queue.finished) == ([(6, wanted[0])], False)
    assert counts == {"lost": 1, "surplus": 1}
    with pytest.raises(ScanFailed, match="failed 2 times"):
        queue.give_up_waiting()


def test_a_shot_that_was_spoiled_to_the_limit_may_still_be_lost():
    queue = ShotQueue([wanted := Wanted("noise", 0)], retries=1, first_id=0, counts=Counter())
    queue.spoil(queue.to_fire()[0][0], "was clipped")
    assert queue.to_fire() and queue.is_last_try(wanted)
    queue.give_up_waiting()
    assert queue.to_fire() == [(3, wanted)]
