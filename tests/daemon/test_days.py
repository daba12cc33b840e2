"""Random days of faults, mends, scans, aborts, rollbacks and restarts.

The engine, the store and the answers are the real ones. Only the hardware and the worker are stand-ins, which report
what a model of the scanner would show them. The model keeps its own account of what has been shown.
"""

import json
import random
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from conftest import ROOT
from ulfd.compat.stores import upgrade
from ulfd.daemon import clock, lifecycle
from ulfd.daemon.acquisition.quick_check import Checked
from ulfd.daemon.acquisition.shot_queue import ScanFailed
from ulfd.daemon.conditions import KINDS
from ulfd.daemon.config import Config, SequenceSettings
from ulfd.daemon.control import engine
from ulfd.daemon.control.answers import Responder
from ulfd.daemon.control.board import Board
from ulfd.daemon.control.pipeline import Pipeline
from ulfd.daemon.store.folder import Store
from ulfd.daemon.store.layout import calibration_id_of
from ulfd.daemon.store.scan_record import Frequency
from ulfd.daemon.worker import messages as tasks
from ulfd.errors import UlfdError
from ulfd.formats import atomic
from ulfd.formats.helmets.load import load_array
from ulfd.remote.messages import pack, unpack
from ulfd.remote.readiness import readiness

STORED = ROOT / "tests/stored/v2"
ARRAY = load_array("helmet.yaml", folder=STORED)
DOCUMENT = json.loads((STORED / "store/calibrations/cal-000001/calibration.json").read_text())
# The condition that must tell of each fault. A reversed channel shows only in a fit.
TOLD_BY = {
    "unplugged": "hardware",
    "empty": "signal",
    "detuned": "frequency",
    "noisy": "channels",
    "reversed": "channels",
    "lossy": "incomplete",
    "restless": "suspect",
    "crashing": "postponed",
    "moved": "drift",
}
CHANNELS = {"noisy": ARRAY.names[0], "reversed": ARRAY.names[1]}


class Scanner:
    """`faults` are those that it has, and `shown` those that it had when each was last put to the test.

    Its coils lie at a `place`, and each calibration is right only for the place at which it was made. A scan that is
    processed late has the faults of its own time, and is a test only if no shots have been taken since.
    """

    def __init__(self):
        self.faults, self.shown, self.place, self.places = set(), set(), 0, {}
        self.abort_after_lines = self.abort = self._latest = None
        self._then = {}

    def _fire(self, identity):
        self._then[identity], self._latest = (set(self.faults), self.place), identity

    def _shows(self, identity, fault, is_there=None):
        is_there = fault in self._then[identity][0] if is_there is None else is_there
        if identity == self._latest:
            self.shown = self.shown | {fault} if is_there else self.shown - {fault}
        return is_there

    def _channel_faults(self, identity, *reasons):
        found = [reason for reason in reasons if self._shows(identity, reason)]
        return [{"channel": CHANNELS[reason], "reason": reason, "detail": ""} for reason in found]

    def _frequency(self, identity):
        if "empty" in self._then[identity][0]:
            return Frequency(warning="The navigators were too weak.")
        self._shows(identity, "empty")
        return Frequency(measured_hz=2129, advice="It is far off." if self._shows(identity, "detuned") else None)

    def check(self, identity):
        self._fire(identity)
        noise = {"source": identity, "channels": ["A"], "levels": [1.0], "ratios": [1.0], "pickup_areas_m2": None}
        noise["channel_faults"] = self._channel_faults(identity, "noisy")
        found = Frequency() if self._shows(identity, "empty") else self._frequency(identity)
        return Checked(found.measured_hz, 0.0, found.advice, (noise, b""), None)

    def acquire(self, pipeline, record):
        self._fire(record.id)
        if self.abort_after_lines is not False:
            pipeline._tell(lifecycle.Connected({"channels": []}, clock.now(), record.pins.array))
        if self.abort_after_lines is not None:
            self.abort()
        if record.kind == "subject" and "empty" in self.faults:
            self._shows(record.id, "empty")
            return lifecycle.FoundEmpty()
        if self._shows(record.id, "lossy"):
            raise ScanFailed("its shots did not arrive.")
        return lifecycle.Acquired()

    def work(self, store, task, record):
        match task:
            case tasks.Archive():
                (store.folder(record) / "scan.mrd").write_text("shots")
                return tasks.ArchiveSummary(frequency=self._frequency(record.id), warnings=(), shots={})
            case tasks.Calibrate() | tasks.MakeImage() if "crashing" in self.faults:
                self.shown.add("crashing")
                raise UlfdError("the worker was lost.")
            case tasks.Calibrate():
                return self._calibrate(store, record.id)
            case tasks.MakeImage():
                (store.folder(record) / "image.h5").write_text("image")
                return self._image(record.id, record.pins.calibration, store.in_force and store.in_force.id)

    def _calibrate(self, store, scan_id):
        (faults, place), identity, named = self._then[scan_id], calibration_id_of(scan_id), []
        if is_accepted := not {"empty", "restless"} & faults:
            self.places[identity], named = place, self._channel_faults(scan_id, *CHANNELS)
            self._shows(scan_id, "moved", False)
            self._shows(scan_id, "restless")
        verdict = {"id": identity, "accepted": is_accepted, "reasons": ["No fit."] * (not is_accepted)}
        (folder := store.calibration_folder(identity)).mkdir(parents=True)
        (folder / "calibration.json").write_text(json.dumps(DOCUMENT | verdict | {"channel_faults": named}))

    def _image(self, scan_id, calibration, in_force):
        faults, place = self._then[scan_id]
        has_moved = bool(calibration) and self.places[calibration] != place
        # An image that is wrong is owned up to however late it comes, and only a right one disproves that.
        if "restless" in faults or (has_moved and calibration != in_force):
            self.shown.add("restless")
        elif not has_moved:
            self._shows(scan_id, "restless")
        if "restless" in faults or not calibration:
            return tasks.ImageSummary(verification=None, warnings=("It moved.",) * ("restless" in faults))
        if calibration == in_force:
            self._shows(scan_id, "moved", has_moved)
        check = {"outcome": "drifted" if has_moved else "holds", "drift_m": 1e-3 * has_moved, "message": ""}
        check["channel_faults"] = self._channel_faults(scan_id, *CHANNELS)
        return tasks.ImageSummary(verification=check, warnings=())


class Hardware:
    receiver = most_echoes = preparations = None
    devices = True

    def __init__(self, scanner, interrupt):
        self._scanner, self._interrupt = scanner, interrupt

    @property
    def problem(self):
        return "the readout is silent" if "unplugged" in self._scanner.faults else None

    def connect(self):
        return True

    def idle(self):
        self._interrupt()
        time.sleep(0.0005)

    def close(self):
        pass


class Day:
    def __init__(self, root, patch):
        self.scanner, self._root, self._stack = Scanner(), root, ExitStack()
        scanner = self.scanner
        worker = SimpleNamespace(run=lambda *asked: scanner.work(self.store, *asked), close=lambda: None)
        patch.setattr(atomic, "sync", lambda _: None)
        patch.setattr(engine, "Hardware", lambda _, __, interrupt: Hardware(scanner, interrupt))
        patch.setattr(engine, "Worker", lambda *_: worker)
        patch.setattr(engine, "QuickCheck", lambda *_: SimpleNamespace(run=scanner.check))
        patch.setattr(engine, "image_message", lambda _: ({}, b""))
        patch.setattr(engine.Mender, "has_work", False)
        patch.setattr(engine.Mender, "mend", lambda *_: None)
        patch.setattr(Pipeline, "acquire", lambda pipeline, record: scanner.acquire(pipeline, record))

    def restart(self):
        self.close()
        config = Config(store=self._root, sequence=SequenceSettings(), calibration={"startup": "never"})
        self.store = self._stack.enter_context(closing(Store(self._root, ARRAY, config.sequence)))
        upgrade(self.store, ARRAY, config.sequence)
        board = Board(config, self.store)
        self.engine = engine.Engine(config, ARRAY, self.store, board)
        self._responder = Responder(config, self.store, board, self.engine)
        self.scanner.abort = lambda: (self.engine.abort(), self.engine.hardware.idle())
        self.scanner.shown.discard("crashing")
        self.engine.start()
        self._stack.callback(self.engine.join)
        self._stack.callback(self.engine.stop)
        self.settle()

    def close(self):
        self._stack.close()

    def settle(self):
        while self.engine.busy:
            assert self.engine.is_alive()
            time.sleep(0.0005)

    def ask(self, command, **fields):
        answer = unpack(self._responder.answer(pack({"command": command, **fields})))[0]
        self.settle()
        assert answer["ok"] or answer["error"]["code"] != "failed", answer
        return answer

    def take_a_step(self, chance):
        scanner = self.scanner
        step = chance.choice(["fault", "mend", "mend", "scan", "scan", "calibrate", "check", "abort", "roll", "other"])
        if step == "fault":
            scanner.faults.add(fault := chance.choice(list(TOLD_BY)))
            scanner.place += fault == "moved"
        elif step == "mend" and scanner.faults:
            scanner.faults.remove(fault := chance.choice(sorted(scanner.faults)))
            scanner.place -= fault == "moved"
        elif step == "roll":
            self.roll_back(chance.choice([None, *scanner.places]))
        elif step == "other" and chance.random() < 0.5:
            self.restart()
        elif step == "other":
            self.ask("acknowledge", condition=chance.choice(list(KINDS)))
        elif step != "mend" and "unplugged" not in scanner.faults:
            scanner.abort_after_lines = chance.choice([False, True]) if step == "abort" else None
            self.ask(chance.choice(["scan", "calibrate"]) if step == "abort" else step)

    def roll_back(self, identity):
        if chosen := self.ask("rollback", id=identity).get("id"):
            scans = [scan for scan in self.ask("history")["scans"] if scan["calibration_id"] == chosen]
            verdicts = [scan["outcome"] for scan in scans if scan["outcome"] in ("holds", "drifted")]
            self.scanner.shown |= {"moved"} if verdicts[-1:] == ["drifted"] else set()

    def judge(self):
        status, scanner = self.ask("status"), self.scanner
        shown = scanner.shown | scanner.faults & {"unplugged"}
        kinds = [condition["id"] for condition in status["conditions"]]
        # A scan that fails for the third time is given up, and is then told of as "failed".
        given_up = {"postponed"} if "failed" in kinds else set()
        assert set(kinds) & set(TOLD_BY.values()) - given_up == {TOLD_BY[fault] for fault in shown} - given_up
        assert {fault["reason"] for fault in status["channel_faults"]} == shown & CHANNELS.keys()
        assert (readiness(status).level == "ready") == (not kinds) and (kinds or not shown)
        assert "moved" not in shown or status["calibration"]["stale"]
        gravest = next((each for each in status["conditions"] if KINDS[each["id"]].alarm), {})
        assert (status["alarm"] or {}).get("message") == gravest.get("cause")
        return kinds


@pytest.mark.parametrize("seed", [*range(3), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(3, 24))])
def test_a_fault_is_told_from_when_it_shows_until_it_is_disproved(seed, tmp_path, monkeypatch):
    chance = random.Random(seed)
    with closing(Day(tmp_path, monkeypatch)) as day:
        day.restart()
        for _ in range(80):
            day.take_a_step(chance)
            day.judge()
        day.scanner.faults, day.scanner.abort_after_lines = set(), None
        day.restart()
        day.ask("calibrate")
        assert day.judge() == []
