"""Damage that a copy mends, or that nothing can, on the stores of earlier releases. No process is started."""

import json
import shutil
from contextlib import ExitStack, closing

import numpy as np
import pytest

import ulfd
from conftest import ROOT
from stores import HARMS, files_of, harm
from ulfd.compat.stores import upgrade
from ulfd.daemon.conditions import StoreChecked
from ulfd.daemon.config import Config, SequenceSettings
from ulfd.daemon.control.answers import Responder
from ulfd.daemon.control.board import Board
from ulfd.daemon.control.mending import Mender
from ulfd.daemon.control.quality_entries import log_earlier_calibrations
from ulfd.daemon.control.standing import alarm
from ulfd.daemon.store.folder import InForce, Store
from ulfd.errors import UlfdError
from ulfd.formats import atomic, checksums
from ulfd.formats.checksums import Checksum, Damaged, sealed, unsealed
from ulfd.formats.helmets.load import load_array
from ulfd.remote.messages import pack, unpack

SEQUENCE = SequenceSettings(matrix=(24, 12, 12), voxel_size=(0.008, 0.016, 0.016))
CALIBRATION, SUBJECT = "calibrations/cal-000001", "scans/scan-000002"
ARRAY = "arrays/d0158387e3fa59c1-c795a6a9.json"
TWICE = ["store.json", ARRAY, f"{SUBJECT}/scan.json"]
TWICE += [f"{CALIBRATION}/{name}" for name in ("calibration.json", "calibration.v1.json", "origin.json")]


class AbsentWorker:
    def run(self, *_):
        raise UlfdError("there is no worker.")


class IdleEngine:
    current, busy = None, False


class Daemon:
    """The parts of a daemon that open, mend and serve a store."""

    def __init__(self, stack, root, array):
        config = Config(store=root, sequence=SEQUENCE)
        self.store = stack.enter_context(closing(Store(root, array, SEQUENCE)))
        upgrade(self.store, array, SEQUENCE)
        self.board = Board(config, self.store)
        self._mender = Mender(config, self.store, AbsentWorker(), lambda: None)
        self._responder = Responder(config, self.store, self.board, IdleEngine())

    def mend(self):
        while self._mender.has_work:
            self._mender.mend_next()
        self.board.observe(StoreChecked(self.store.opened))
        return self

    def ask(self, command, **fields):
        return unpack(self._responder.answer(pack({"command": command, **fields})))

    @property
    def alarm(self):
        return (shown := alarm(self.board.conditions)) and shown["message"]

    def view(self):
        asked = [self.ask(command) for command in ("history", "calibration", "image", "maps")]
        del asked[1][0]["age_s"]
        return asked, self.store.state, self.store.read_array(self.store.array_key).fingerprint()


@pytest.fixture
def root(tmp_path):
    return shutil.copytree(ROOT / "tests/stored/v2/store", tmp_path / "store")


@pytest.fixture
def start(root):
    array = load_array("helmet.yaml", folder=ROOT / "tests/stored/v2")
    with ExitStack() as stack:

        def start():
            stack.close()
            return Daemon(stack, root, array)

        yield start


def test_every_flipped_bit_of_a_sealed_document_is_noticed_unless_it_changes_nothing():
    document = {"format": "ulfd-store", "version": 1, "id": "cal-000001", "size": 1.5e-9}
    content = json.dumps(sealed(document), indent=1).encode()
    for place, bit in np.ndindex(len(content), 8):
        flipped = content[:place] + bytes([content[place] ^ 1 << bit]) + content[place + 1 :]
        try:
            assert unsealed(flipped) == (document, True)
        except ValueError:
            continue


def test_a_piece_is_checked_by_its_own_block(tmp_path, monkeypatch):
    monkeypatch.setattr(checksums, "BLOCK_BYTES", 4)
    (path := tmp_path / "file").write_bytes(b"0123456789")
    checksum = Checksum.of_file(path)
    assert checksum == Checksum.of_content(b"0123456789")
    assert [checksum.piece(path, offset) for offset in (0, 5, 8, 10)] == [b"0123", b"567", b"89", b""]
    path.write_bytes(b"01234567")
    assert checksum.piece(path, 4) == b"4567"
    with pytest.raises(Damaged):
        checksum.piece(path, 8)


def test_an_earlier_store_gains_checksums_and_changes_in_nothing_else(start, root):
    before = {path: (root / path).read_bytes() for path in files_of(root)}
    view = start().view()
    assert start().mend().alarm is None and start().mend().view() == view and view[0][1][0]["id"] == "cal-000001"
    for path, content in before.items():
        if path.endswith(".json") and "calibration." not in path:
            document, is_sealed = unsealed((root / path).read_bytes())
            assert is_sealed and all(
                document[key] == value for key, value in json.loads(content).items() if key != "frequency"
            )
        else:
            assert (root / path).read_bytes() == content


def test_a_record_of_the_first_release_gains_no_field_that_that_release_would_refuse(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1")
    before = json.loads((path := folder / "store" / SUBJECT / "scan.json").read_text())
    with ExitStack() as stack:
        daemon = Daemon(stack, folder / "store", load_array("helmet.csv", folder=folder)).mend()
    after = unsealed(path.read_bytes())[0]
    assert list(after.pop("checksums")) == ["image.h5"] and after == before | {"damaged": []}
    assert daemon.alarm is None and daemon.store.in_force.id == "cal-000001"


@pytest.mark.parametrize("name", TWICE)
def test_a_small_file_is_restored_from_its_copy(start, root, name):
    view, content = start().mend().view(), (root / name).read_bytes()
    for seed, how in enumerate(("flipped", "cut", "missing", "null")):
        (root / name).write_text("null") if how == "null" else harm(root / name, how, np.random.default_rng(seed))
        daemon = start()
        assert daemon.view() == view
        assert f"{name.split('/')[-1]} is" in daemon.mend().alarm and list(daemon.board.conditions) == ["damaged"]
        assert (root / name).read_bytes() == content
    assert (root / f"{name}.damaged2").read_text() == "null" and start().mend().alarm is None


def test_a_damaged_copy_is_made_again(start, root):
    start().mend()
    for name in TWICE:
        harm(root / f"{name}.copy", "cut", np.random.default_rng(0))
    assert "only a copy" in start().mend().alarm
    assert all((root / f"{name}.copy").read_bytes() == (root / name).read_bytes() for name in TWICE)


def test_damage_while_the_daemon_runs_is_found_on_reading(start, root):
    daemon = start().mend()
    view = daemon.view()
    for name in TWICE:
        harm(root / name, "flipped", np.random.default_rng(0))
    assert daemon.view() == view and "restored from its copy" in daemon.alarm


def test_the_copy_serves_if_the_disk_takes_no_writing(start, root, monkeypatch):
    view = start().mend().view()
    harm(root / CALIBRATION / "calibration.json", "flipped", np.random.default_rng(0))

    def full(_):
        raise OSError(28, "")

    monkeypatch.setattr(atomic, "sync", full)
    daemon = start().mend()
    assert daemon.view() == view and "could not be restored" in daemon.alarm


def test_a_crash_between_a_file_and_its_copy_is_no_damage(start, root):
    daemon = start().mend()
    older = (root / "store.json.copy").read_bytes()
    daemon.store.put_in_force(InForce("cal-000001", "it was kept", "it has drifted"))
    (root / "store.json.copy").write_bytes(older)
    assert start().mend().alarm is None
    (root / "store.json").unlink()
    assert start().board.calibration()["stale"] == "it has drifted"


def test_what_an_earlier_release_has_written_since_counts(start, root):
    start().mend()
    state = json.loads((ROOT / "tests/stored/v2/store/store.json").read_text())
    (root / "store.json").write_text(json.dumps(state | {"last_scan": 9}))
    daemon = start().mend()
    assert daemon.alarm is None and daemon.store.state.last_scan == 9


def test_null_as_an_earlier_calibration_is_rebuilt_from_the_clients_document(start, root):
    right = ulfd.load_calibration(root / CALIBRATION)
    (root / CALIBRATION / "calibration.json").write_text("null")
    daemon = start()
    assert daemon.store.in_force is None and daemon.ask("calibration", id="cal-000001")[0]["error"]["code"] == "busy"
    assert "rebuilt from calibration.v1.json" in daemon.mend().alarm and daemon.store.in_force.id == "cal-000001"
    assert np.array_equal(ulfd.load_calibration(root / CALIBRATION).to_array([3, 4, 5]), right.to_array([3, 4, 5]))


def test_a_calibration_that_no_file_holds_is_out_of_force_until_it_is_put_back(start, root):
    start().mend()
    backup = shutil.copytree(root / CALIBRATION, root.parent / "backup")
    for path in (root / CALIBRATION).glob("calibration.*"):
        harm(path, "flipped", np.random.default_rng(0))
    with pytest.raises(ulfd.InputError, match="has changed since ulfd stored it"):
        ulfd.load_calibration(root / CALIBRATION)
    daemon = start().mend()
    assert daemon.store.in_force is None and "cannot be rebuilt" in daemon.alarm
    assert "backup" in daemon.ask("calibration", id="cal-000001")[0]["error"]["message"]
    assert not daemon.ask("rollback", id="cal-000001")[0]["ok"] and daemon.ask("image")[0]["ok"]
    shutil.copy(backup / "calibration.json", root / CALIBRATION)
    assert start().mend().ask("calibration")[0]["id"] == "cal-000001"


@pytest.mark.parametrize("how", HARMS)
def test_an_image_that_cannot_be_rebuilt_is_never_served_and_the_history_says_so(start, root, how):
    daemon, image = start().mend(), root / SUBJECT / "image.h5"
    content = image.read_bytes()
    harm(image, how, np.random.default_rng(0))
    assert [daemon.ask(command)[0]["error"]["code"] for command in ("image", "maps")] == ["busy", "busy"]
    assert "no sound scan.mrd" in daemon.mend().alarm and daemon.ask("image")[0]["error"]["code"] == "not_found"
    assert daemon.ask("history")[0]["scans"][1]["damaged"] == ["image.h5"] and start().mend().alarm is None
    image.write_bytes(content)
    assert start().mend().ask("image")[0]["label"] == "stored"


def test_an_earlier_scan_with_an_empty_record_stays_in_the_history_with_its_image(start, root):
    for scan in (root / "scans").iterdir():
        (scan / "scan.json").write_text("")
    daemon = start()
    assert "scan-000002/scan.json is damaged" in daemon.alarm
    scans = [(scan["kind"], scan["state"], scan["label"]) for scan in daemon.ask("history")[0]["scans"]]
    assert scans == [("calibration", "done", ""), ("subject", "done", "stored"), ("subject", "failed", "")]
    assert (
        daemon.mend().ask("image")[0]["scan_id"] == "scan-000002" and (root / "scans/scan-000003/journal.bin").exists()
    )


@pytest.mark.parametrize("content", ["", "{}", None])
def test_without_its_state_a_store_has_its_newest_calibration_in_force_but_stale(start, root, content):
    (root / "store.json").unlink() if content is None else (root / "store.json").write_text(content)
    daemon = start()
    assert "store.json" in daemon.alarm and daemon.store.state.last_scan == 3
    assert "store.json was lost" in daemon.board.calibration()["stale"]


def test_an_earlier_array_is_checked_by_its_name_and_written_again_from_the_configuration(start, root):
    text = (root / ARRAY).read_text()
    (root / ARRAY).write_text(text.replace('"crosstalk": [0.002', '"crosstalk": [0.003'))
    daemon = start().mend()
    assert (
        "from the configuration" in daemon.alarm and daemon.store.read_array(daemon.store.array_key).crosstalk == 0.002
    )


def test_a_scan_that_is_moved_away_or_from_a_newer_release_is_left_alone(start, root):
    daemon = start().mend()
    shutil.move(root / SUBJECT, root.parent / "moved")
    daemon.ask("image")
    assert not daemon.mend().ask("image")[0]["ok"] and not (root / SUBJECT).exists()
    assert start().mend().alarm is None
    shutil.move(root.parent / "moved", root / SUBJECT)
    assert start().mend().ask("image")[0]["ok"]
    (root / SUBJECT / "scan.json").write_text(newer := json.dumps({"format": "ulfd-scan", "version": 99}))
    assert "Upgrade ulfd" in start().mend().alarm and (root / SUBJECT / "scan.json").read_text() == newer


def test_an_earlier_stores_drift_becomes_a_condition_and_its_calibrations_enter_the_quality_log(start, root):
    state = json.loads((root / "store.json").read_text())
    for entry in state["in_force"].values():
        entry["stale"] = "scan-000002 shows a drift of 1.20 mm"
    (root / "store.json").write_text(json.dumps(state))
    daemon = start()
    log_earlier_calibrations(daemon.store)
    assert daemon.board.conditions["drift"].source == "scan-000002" and "1.20 mm" in start().alarm
    [entry] = start().ask("quality")[0]["entries"]
    assert (entry["id"], entry["outcome"]) == ("cal-000001", "accepted") and entry["snr"] > 1


def test_damaged_conditions_come_back_from_their_copy(start, root):
    start().board.report("worker", "It died.")
    (root / "conditions.json").write_text("{")
    assert list(start().board.conditions) == ["damaged", "worker"]
    for name in ("conditions.json", "conditions.json.copy"):
        (root / name).write_text("{")
    assert "before this start are lost" in start().alarm


def test_a_first_release_calibration_stays_in_the_history_without_its_scan(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/v1", tmp_path / "v1")
    (folder / "store/store.json").write_text(json.dumps({"format": "ulfd-store", "version": 1, "in_force": {}}))
    for is_away in (True, False):
        shutil.move(*(folder / "store/scans/scan-000001", folder / "away")[:: 1 if is_away else -1])
        with ExitStack() as stack:
            daemon = Daemon(stack, folder / "store", load_array("helmet.csv", folder=folder)).mend()
            [entry] = daemon.ask("history")[0]["calibrations"]
        assert (entry["id"], entry["same_setup"]) == ("cal-000001", not is_away)
