import json
import time
from collections import Counter
from contextlib import closing

import numpy as np
import pytest

from conftest import MAGNETOMETERS
from ulfd.daemon import clock
from ulfd.daemon.acquisition.ingest import ScanIngest
from ulfd.daemon.acquisition.receiver import Receiver
from ulfd.daemon.acquisition.shot_queue import ScanFailed, ShotQueue, Wanted
from ulfd.daemon.config import SequenceSettings
from ulfd.daemon.control.answers import History
from ulfd.daemon.control.planning import restart_event
from ulfd.daemon.lifecycle import Restarted
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.journal import read_entries
from ulfd.daemon.store.scan_record import Pins
from ulfd.daemon.worker.messages import Archive
from ulfd.daemon.worker.shot_tasks import ShotTasks
from ulfd.formats import atomic
from ulfd_drivers.protocol import ReadoutInfo
from ulfd_sim.scene import complex_noise

SEQUENCE = SequenceSettings()
SCAN = {"kind": "subject", "created": 0, "sequence": SEQUENCE, "plan": "full", "planned": 2304, "noise_shots": 0}


@pytest.fixture
def opened(tmp_path):
    with closing(Store(tmp_path, MAGNETOMETERS, SEQUENCE)) as opened:
        yield opened


def test_a_step_of_the_wall_clock_changes_nothing(opened, monkeypatch):
    readout = ReadoutInfo(boot="", channels=MAGNETOMETERS.names, sample_type="complex64")
    receiver, random, wall = Receiver(readout, SEQUENCE, 50, MAGNETOMETERS), np.random.default_rng(0), time.time()
    record = opened.new_scan(**SCAN, readout=receiver.description, began=clock.now())
    with closing(ScanIngest(opened.folder(record), record, receiver, False)) as ingest:
        for index, jump in enumerate((0, -3600, 86400)):
            monkeypatch.setattr(time, "time", lambda jump=jump: wall + jump)
            ingest.take(Wanted("line", index), complex_noise(random, (102, 48)), False)
    gaps = np.diff([entry.shot.time for entry in read_entries(opened.folder(record), record)])
    assert np.all((gaps > 0) & (gaps < 600))
    monkeypatch.setattr(time, "time", lambda: wall + 10**6)
    assert restart_event(record, opened, 600) == Restarted() and record.start.until(clock.now()) < 600


def test_history_describes_an_ended_scan_only_once(opened):
    records, described = [opened.new_scan(**SCAN, state=state) for state in ("done", "acquiring")], []
    history = History(opened, lambda record: described.append(record.id) or {"id": record.id})
    answer = json.loads(history.answer(records[1].id)[0])
    assert answer == {"api": 1, "ok": True, "calibrations": [], "scans": [{"id": record.id} for record in records]}
    assert described == ["scan-000001", "scan-000002", "scan-000002"]


def test_new_folders_are_synced_into_their_parents(tmp_path, monkeypatch):
    monkeypatch.setattr(atomic, "sync", (synced := []).append)
    atomic.write_text(tmp_path / "a/b/file", "text")
    assert {tmp_path, tmp_path / "a", tmp_path / "a/b"} <= set(synced)


def test_shots_that_cannot_be_inspected_are_still_archived(opened):
    readout = ReadoutInfo(boot="a", channels=(*MAGNETOMETERS.names, "REF"), sample_type="complex64")
    receiver = Receiver(readout, SEQUENCE, 50, MAGNETOMETERS.without(["REF"]))
    record = opened.new_scan(**SCAN, readout=receiver.description, pins=Pins(array=opened.array_key))
    with closing(ScanIngest(opened.folder(record), record, receiver, False)) as ingest:
        ingest.take(Wanted("line", 0, (24, 24)), complex_noise(np.random.default_rng(0), (103, 48)).astype("c8"), False)
    summary = ShotTasks(opened.root, record).archive(Archive())
    assert "lacks: REF" in summary.warnings[0] and (opened.folder(record) / "scan.mrd").exists()


def test_a_readout_that_clips_throughout_is_told_to_lower_its_gain(opened):
    readout = ReadoutInfo(boot="", channels=MAGNETOMETERS.names, sample_type="complex64", full_scale=1)
    receiver = Receiver(readout, SEQUENCE, 50, MAGNETOMETERS)
    record = opened.new_scan(**SCAN, readout=receiver.description)
    with closing(ScanIngest(opened.folder(record), record, receiver, False)) as ingest:
        trouble = ingest.take(wanted := Wanted("line", 0), np.full((102, 48), 2, "c8"), True)
    queue = ShotQueue([wanted], retries=0, first_id=0, counts=Counter())
    with pytest.raises(ScanFailed, match=r"clipped in .* 99 more\. Lower the readout's gain"):
        queue.spoil(queue.to_fire()[0][0], *trouble)
