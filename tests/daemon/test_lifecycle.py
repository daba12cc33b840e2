"""The state machine under random events and crashes, with a model of the disk and no processes."""

from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from ulfd.daemon import conditions, lifecycle
from ulfd.daemon.config import SequenceSettings
from ulfd.daemon.lifecycle import Work, step
from ulfd.daemon.store.scan_record import UNFINISHED, Frequency, Pins, ScanRecord, images_after

PLANNED = 3


class Crash(Exception):
    pass


def new_record(number, **changes):
    fields = {"kind": "subject", "created": 0, "setup": "s", "plan": "full", "planned": PLANNED, "noise_shots": 0}
    pins = Pins(array="a", calibration=f"cal-{number}")
    return ScanRecord(id=f"scan-{number:06d}", sequence=SequenceSettings(), pins=pins, **fields | changes)


class World:
    """It follows the engine's rules: store first, then act. `choices` decide what goes wrong, until they run out."""

    def __init__(self, choices):
        self.choices, self.stored, self.seen = iter(choices), {}, []
        self.shots, self.journals, self.archives, self.images = Counter(), Counter(), {}, {}

    def pick(self, *outcomes):
        outcome = outcomes[next(self.choices, 0) % len(outcomes)]
        if outcome == "crash":
            raise Crash
        return outcome

    def records(self):
        return {key: ScanRecord.model_validate_json(text) for key, text in self.stored.items()}

    def see_through(self, scan_id, event):
        while event:
            records = self.records()
            record, actions = step(records[scan_id], event, max(each.order for each in records.values()) + 1)
            if self.pick("stored", "stored", "stored", "stored", "crash", "disk full") == "disk full":
                return
            self.stored[scan_id], event = record.model_dump_json(), None
            for action in actions:
                self.check()
                self.pick("on", "on", "on", "on", "crash")
                if isinstance(action, lifecycle.Deliver):
                    self.journals[scan_id] = 0
                elif isinstance(action, Work):
                    assert action is actions[-1]
                    event = self.work(action, record)

    def work(self, work, record):
        while work is Work.ACQUIRE and self.journals[record.id] < PLANNED:
            if trouble := self.trouble(lifecycle.Interrupted("the link")):
                return trouble
            self.shots[record.id] += 1
            self.journals[record.id] += 1
        if work is not Work.ACQUIRE and (trouble := self.trouble()):
            return trouble
        if work is Work.ARCHIVE:
            self.archives[record.id] = self.journals[record.id]
        if work is Work.PROCESS:
            assert self.archives[record.id] == PLANNED
            self.images[record.id] = record.pins.calibration
        ends = {Work.ACQUIRE: lifecycle.Acquired(), Work.ARCHIVE: lifecycle.Archived()}
        return self.trouble() or ends.get(work, lifecycle.Processed(record.pins.calibration, "holds", ""))

    def trouble(self, *others):
        return self.pick(None, None, None, None, "crash", lifecycle.Aborted(), lifecycle.Failed("the worker"), *others)

    def start(self):
        for scan_id, record in self.records().items():
            if record.state in UNFINISHED:
                obstacle = self.pick(None, "too long ago")
                self.see_through(scan_id, lifecycle.Restarted(obstacle, self.journals[scan_id] == PLANNED))

    def check(self):
        records = self.records()
        for scan_id, record in records.items():
            assert self.shots[scan_id] == max(self.journals[scan_id], self.archives.get(scan_id, 0)), "a shot is lost"
            assert record.state in UNFINISHED or self.archives[scan_id] == self.shots[scan_id], "ended unarchived"
        images = sorted((each for each in records.values() if each.state == "done"), key=lambda each: each.order)
        last = self.seen[-1] if self.seen else ""
        self.seen += [each.id for each in images_after(images, records.get(last), last)]


@given(st.lists(st.integers(0, 839), min_size=20, max_size=200))
def test_no_shot_is_lost_every_scan_ends_and_every_image_is_delivered_once(choices):
    world = World(choices)
    for turn in range(len(choices) + 6):
        try:
            if turn % 2:
                world.start()
            if len(world.stored) < 4:
                record = new_record(len(world.stored) + 1)
                world.stored[record.id] = record.model_dump_json()
                world.see_through(record.id, lifecycle.Begun())
        except Crash:
            pass
        world.check()
        if len(world.stored) == 4 and not any(record.state in UNFINISHED for record in world.records().values()):
            break
    records = world.records()
    assert not any(record.state in UNFINISHED for record in records.values())
    assert sorted(record.order for record in records.values()) == [1, 2, 3, 4]
    assert sorted(world.seen) == [key for key, record in records.items() if record.state == "done"]
    assert all(world.images[key] == records[key].pins.calibration for key in world.seen)


def test_a_scan_that_always_fails_is_given_up():
    record, states = new_record(1, state="archived"), []
    for _ in range(5):
        record, actions = step(record, lifecycle.Restarted(), 1)
        if actions:
            record, _ = step(record, lifecycle.Failed("It broke."), 1)
        states.append(record.state)
    assert states == ["archived", "archived", "failed", "failed", "failed"] and record.failures == 3
    assert "will not be tried again" in record.message


def test_a_scan_that_always_takes_the_daemon_down_is_given_up():
    record = new_record(1, state="archived")
    for _ in range(lifecycle.MOST_ATTEMPTS + 1):
        record, _ = step(record, lifecycle.Restarted(), 1)
    assert record.state == "failed"


def test_weak_navigators_are_told_of_only_where_no_graver_trouble_explains_them():
    weak = lifecycle.Archived(Frequency(warning="The navigators were too weak."))
    finding, _ = step(new_record(1, state="acquired"), weak, 1)[1]
    assert finding.event == conditions.FrequencyMeasured("scan-000001", "scan-000001: The navigators were too weak.")
    assert step(new_record(1, state="acquired", kind="calibration"), weak, 1)[1] == [Work.PROCESS]
    assert step(new_record(1, state="acquired", ending="incomplete", outcome="empty"), weak, 1)[1] == []


def test_an_abort_is_stored_at_once_but_ends_the_scan_only_with_its_archive():
    record, actions = step(new_record(1), lifecycle.Aborted(), 1)
    assert (record.state, record.ending, actions) == ("acquired", "aborted", [Work.ARCHIVE])
    assert step(record, lifecycle.Restarted(), 1)[1] == [Work.ARCHIVE]
    assert step(record, lifecycle.Archived(), 1)[0].state == "aborted"
