"""The worker's work on an image during its scan, on a journal that grows, and without any process."""

from collections import Counter
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from conftest import MAGNETOMETERS
from ulfd.daemon.clock import Moment
from ulfd.daemon.config import SequenceSettings
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.journal import Entry, JournalWriter
from ulfd.daemon.store.scan_record import Pins
from ulfd.daemon.worker import messages
from ulfd.daemon.worker.memory import Memory
from ulfd.daemon.worker.tasks import Tasks
from ulfd.formats.results.calibration_file import save_calibration
from ulfd.formats.results.image_file import read_image, read_maps
from ulfd.reconstruction import stages
from ulfd_drivers.protocol import ReadoutInfo
from ulfd_sim.scan_file import in_order, recorded
from ulfd_sim.settings import SimulatorSettings
from ulfd_sim.sources import ContinuousSignal

pytestmark = pytest.mark.slow

SEQUENCE = SequenceSettings(matrix=(32, 32, 32), voxel_size=(0.006,) * 3)
PLAN = {"plan": "accelerated", "acceleration": (2, 2), "planned": 256, "noise_shots": 16, "sequence": SEQUENCE}
TOLERANCE = 0.5e-3


@pytest.fixture(scope="module")
def signal(realistic):
    return ContinuousSignal(replace(realistic, sequence=SEQUENCE), on_grid=True)


class Live:
    """A subject's scan with a drifting Larmor frequency, and the worker's `memory`. `work` counts its heavy steps."""

    def __init__(self, store, signal, calibration, monkeypatch):
        readout = ReadoutInfo(boot="", channels=MAGNETOMETERS.names, sample_type="complex64").model_dump()
        pins, self.store = Pins(array=store.array_key, calibration="cal-000001"), store
        self.record = store.new_scan(kind="subject", created=0, **PLAN, readout=readout, pins=pins, inspected=True)
        save_calibration(calibration, store.calibration_folder(pins.calibration))
        settings = SimulatorSettings(snr=15).changed({"faults": {"drift_hz_per_shot": 0.01}})
        self.shots = recorded(signal, settings, in_order(self.record.steps(), 16, 15))[0]
        self.memory, self.work, self._taken = Memory(), Counter(), Counter()
        for name in ("TrackedScan", "verify"):
            monkeypatch.setattr(stages, name, self._counting(name, getattr(stages, name)))

    def _counting(self, name, function):
        return lambda *arguments: self.work.update([name]) or function(*arguments)

    def journal(self, shot, index):
        with closing(JournalWriter(self.store.folder(self.record) / "journal.bin")) as journal:
            journal.append(*Entry(shot, index, np.zeros(len(shot.line)), {}, Moment(shot.time)).encode())

    def take(self, lines):
        """Journal shots until there are so many lines, and the navigator after them."""
        while (left := self.shots[self._taken.total() :]) and (self._taken["line"] < lines or left[0].kind != "line"):
            self.journal(left[0], self._taken[left[0].kind])
            self._taken[left[0].kind] += 1

    def do(self, task):
        return getattr(Tasks(self.store.root, self.record, self.memory), task.name)(task)

    def look(self, lines):
        self.take(lines)
        self.do(messages.WorkAhead(drift_tolerance=TOLERANCE, repeatable=0))
        self.memory.head_start.wait()

    def image(self):
        """The voxels, maps and check of the archive's image, and the work that was left for it."""
        self.work.clear()
        check = self.do(messages.MakeImage(drift_tolerance=TOLERANCE)).verification
        path = self.store.folder(self.record) / "image.h5"
        return (read_image(path)[0].tobytes(), read_maps(path)[0], check), dict(self.work)


@pytest.fixture
def live(tmp_path, signal, physical_calibration, monkeypatch):
    with closing(Store(tmp_path, MAGNETOMETERS, SEQUENCE)) as store:
        yield Live(store, signal, physical_calibration, monkeypatch)


def test_work_during_the_scan_leaves_only_the_last_step_and_gives_the_files_own_result(live):
    for lines, stages_done in ((60, 0), (120, 1), (135, 1), (225, 2), (240, 2)):
        live.look(lines)
        assert live.work == +Counter(TrackedScan=stages_done, verify=min(stages_done, 1))
    live.take(256)
    live.do(messages.Archive())
    result, left = live.image()
    assert left == {} and result[2]["drift_m"] < TOLERANCE
    live.memory = Memory()
    assert live.image() == (result, {"TrackedScan": 2, "verify": 1})


def test_a_stage_whose_shots_have_changed_is_not_used(live):
    live.look(225)
    live.take(256)
    later = [shot for shot in live.shots if shot.kind == "line"][150]
    live.journal(replace(later, line=1.01 * later.line, time=later.time + 0.1), 150)
    live.do(messages.Archive())
    result, left = live.image()
    assert left == {"TrackedScan": 1}
    assert live.image()[0] == result
