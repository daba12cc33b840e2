"""The rules of the conditions, one at a time. test_days.py tries them together."""

import pytest

from conftest import ROOT
from ulfd.daemon import conditions as c


def standing(*events):
    conditions = {}
    for now, event in enumerate(events, 1):
        conditions = c.after(conditions, event, now)
    return conditions


def fault(channel, reason):
    return {"channel": channel, "reason": reason, "detail": "as found"}


def faulty(*events):
    found = standing(*events).get("channels")
    return {each.channel: each.reason for each in found.channels} if found else {}


def test_the_gravest_comes_first_and_the_manual_lists_every_kind_in_that_order():
    events = c.Trouble("worker", "w"), c.FrequencyMeasured("s", "f"), c.HardwareSeen("h"), c.Verified("s", "d")
    assert list(standing(*events)) == ["hardware", "drift", "frequency", "worker"]
    rows = [line for line in (ROOT / "docs/conditions.md").read_text("utf-8").splitlines() if line.startswith("| `")]
    del rows[len(c.KINDS) :]
    assert [row.split("`")[1] for row in rows] == list(c.KINDS)
    assert all(kind.severity in row and kind.ends in row for row, kind in zip(rows, c.KINDS.values(), strict=True))


def test_an_acknowledgement_ends_nothing_and_lapses_when_there_is_news():
    seen = c.Acknowledged("frequency", "AB"), c.Acknowledged("rejected")
    found = c.FrequencyMeasured("scan-1", "far"), c.Calibrated("cal-1", ("weak",))
    again = c.FrequencyMeasured("scan-2", "further"), c.Calibrated("cal-2", ("weak",))
    assert [each.acknowledged for each in standing(*found, *seen).values()] == [3, 4]
    frequency, rejected = standing(*found, *seen, *again).values()
    assert (frequency.time, frequency.acknowledged_by, frequency.cause) == (1, "AB", "further")
    assert (rejected.time, rejected.acknowledged) == (6, None)


@pytest.mark.parametrize(
    ("reason", "found_by", "cleared_by", "is_cleared"),
    [
        ("reversed", "fit", "quick check", False),
        ("dead", "fit", "quick check", False),
        ("dead", "noise shots", "noise shots", True),
        ("noisy", "fit", "noise shots", True),
        ("saturated", "fit", "noise shots", False),
        ("saturated", "fit", "quick check", True),
        ("swapped", "fit", "fit", True),
    ],
)
def test_a_channel_is_cleared_only_by_a_test_that_could_see_its_fault(reason, found_by, cleared_by, is_cleared):
    events = c.ChannelsTested("a", found_by, [fault("A", reason)]), c.ChannelsTested("b", cleared_by, [])
    assert faulty(*events) == ({} if is_cleared else {"A": reason})


def test_a_simple_fault_does_not_hide_a_subtle_one_and_a_failed_fit_clears_none():
    subtle, simple = c.ChannelsTested("a", "fit", [fault("A", "reversed")]), [fault("A", "noisy")]
    passed = c.ChannelsTested("c", "quick check", [])
    assert faulty(subtle, c.ChannelsTested("b", "quick check", simple), passed) == {"A": "reversed"}
    assert faulty(subtle, c.ChannelsTested("b", "fit", [], clears=False)) == {"A": "reversed"}
    assert faulty(subtle, c.Started(["B"])) == {}


def test_a_further_faulty_channel_is_news():
    one, two = (c.ChannelsTested("a", "fit", [fault(name, "dead") for name in names]) for names in ("A", "AB"))
    assert standing(two, c.Acknowledged("channels"), one)["channels"].acknowledged
    assert not standing(one, c.Acknowledged("channels"), two)["channels"].acknowledged


def test_damage_is_collected_and_outlasts_the_calibration_at_start_up():
    damage = [c.Trouble("damaged", f"File {number}.") for number in range(6)]
    assert standing(*damage)["damaged"].cause == "The log has earlier findings. File 2. File 3. File 4. File 5."
    assert standing(*damage, c.StoreChecked(0), c.Finished(9, True, is_requested=False), c.Finished(0, True))
    assert not standing(*damage, c.Finished(9, False)) and not standing(*damage, c.StoreChecked(9))


def test_another_sequence_ends_what_was_found_under_the_last_one():
    found = c.FrequencyMeasured("s", "far"), c.RoomSurveyed("s", "loud")
    assert list(standing(*found, c.Started([]))) == ["frequency", "room"]
    assert list(standing(*found, c.Started([], is_same_setup=False))) == ["room"]
