"""What the status says through a day on which things go wrong, on real processes. The tests run in order."""

import csv
import json

import pytest

import ulfd
from conftest import command
from rig import NO_FAULTS, PATIENCE, SMALL, SMALL_SCANNER, Rig, until
from ulfd.remote.readiness import readiness
from ulfd_sim.testing import Simulator

pytestmark = pytest.mark.slow
CENTRE = [0.001, 0.008, -0.009]


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    folder, scanner = tmp_path_factory.mktemp("day"), SMALL_SCANNER | {"readout": {"samples": "demodulated"}}
    config = {"protocols": {"slow": {"dwell": "1.3 ms"}}, "acquisition": {"resume_within": 1, "preview_every": 0}}
    with Simulator(folder, scanner) as simulator, Rig(folder, simulator, **config) as rig:
        rig.idle().client.calibrate(timeout=PATIENCE).trusted()
        yield rig


@pytest.fixture
def rig(day):
    day.simulator.set(faults=NO_FAULTS, pace="flat-out", phantom={"shape": "sphere"})
    return day.idle()


def standing(rig):
    status = rig.status()
    assert (readiness(status).level == "ready") == (not status["conditions"])
    return {condition["id"]: condition for condition in status["conditions"]}


def run(rig, *arguments, status=0):
    done = command(*arguments, "--endpoint", rig.endpoint, status=status)
    return " ".join((done.stdout + done.stderr).split())


def test_a_scan_of_an_empty_helmet_stops_early_and_a_good_one_ends_the_condition(rig):
    assert not standing(rig)
    rig.simulator.set(phantom={"shape": "none"})
    scan_id = rig.client.start_scan()
    assert "helmet seems to be empty" in run(rig, "wait", scan_id, status=1)
    assert rig.status()["scan"]["counts"]["line"] == 13 and list(standing(rig)) == ["signal"]
    assert "no signal" in rig.status()["alarm"]["message"] and "B0" not in run(rig, "status")
    rig.simulator.set(phantom={"shape": "sphere"})
    assert "is done: holds" in run(rig, "wait", rig.client.start_scan())
    assert not standing(rig) and rig.status()["alarm"] is None


def test_a_fault_outlasts_an_abort_an_acknowledgement_and_a_restart(rig):
    rig.simulator.set(faults={"offset_hz": 60, "saturated": ["MEG 2121"]})
    rig.client.check(PATIENCE)
    rig.simulator.set(pace="real-time", shot_time=0.2)
    scan_id = rig.client.start_scan()
    assert "has not ended within" in run(rig, "wait", scan_id, "--timeout", "0.1s", status=1)
    rig.client.abort()
    rig.client.wait(scan_id, PATIENCE)
    with ulfd.Client(rig.endpoint) as listener:
        events = listener.events(PATIENCE)
        next(events)
        assert "still stands" in run(rig, "acknowledge", "frequency", "--by", "AB")
        published = next(event for event in events if event["topic"] == "conditions")["conditions"]
    before = standing(rig)
    assert list(before) == ["frequency", "channels"] and published == list(before.values())
    assert "Those that stand are: frequency, channels" in run(rig, "acknowledge", "drift", status=2)
    rig.restart()
    assert standing(rig.idle()) == before and rig.status()["alarm"]["kind"] == "frequency"
    shown = run(rig, "status")
    assert "acknowledged by AB" in shown and all(each["cause"] in shown for each in before.values())
    rig.simulator.set(faults=NO_FAULTS, pace="flat-out")
    rig.client.check(PATIENCE, label="=after retuning")
    assert not standing(rig)


def test_a_bad_channel_stays_listed_through_a_rejected_calibration(rig):
    rig.simulator.set(faults={"reversed": ["MEG 0611"]})
    rig.client.calibrate(timeout=PATIENCE).trusted()
    rig.simulator.set(phantom={"shape": "none"})
    assert "rejected" in run(rig, "wait", rig.client.start_calibration(), status=3)
    rig.simulator.set(phantom={"shape": "sphere"})
    rig.client.check(PATIENCE)
    assert [fault["channel"] for fault in rig.status()["channel_faults"]] == ["MEG 0611"]
    assert list(standing(rig)) == ["rejected", "channels"]
    rig.simulator.set(faults=NO_FAULTS)
    rig.client.scan(timeout=PATIENCE)
    assert not standing(rig) and rig.status()["channel_faults"] == []


def test_a_drift_outlasts_a_rollback_until_a_scan_disproves_it(rig):
    rig.simulator.set(geometry={"centre": [0.001, 0.010, -0.009]})
    assert rig.client.scan(timeout=PATIENCE).verification["outcome"] == "drifted"
    assert "showed a drift" in rig.client.rollback()["stale"] and list(standing(rig)) == ["drift"]
    assert readiness(rig.status()).level == "stopped"
    rig.simulator.set(geometry={"centre": CENTRE})
    assert not rig.client.scan(timeout=PATIENCE).provenance["doubtful"]
    assert not standing(rig) and rig.status()["calibration"]["stale"] is None


def test_a_change_of_protocol_is_no_fault(rig):
    rig.simulator.set(faults={"ready_delay": 1})
    seen = []
    for protocol in ("slow", None):
        scan_id = rig.client.start_scan(protocol=protocol)
        until(lambda: seen.append(rig.status()) or seen[-1]["progress"])
        rig.client.abort()
        rig.client.wait(scan_id, PATIENCE)
    assert len(seen) > 4 and not any(each["conditions"] or each["state"] == "connecting" for each in seen)


def test_when_the_hardware_stops_nothing_is_called_stored_before_it_is(rig):
    rig.simulator.set(pace="real-time", shot_time=0.05)
    scan_id = rig.client.start_scan()
    until(lambda: rig.lines_so_far() > 20)
    rig.simulator.kill()

    def has_ended():
        status = rig.client.status()
        said = " ".join([readiness(status).advice, *(each["cause"] for each in status["conditions"])])
        assert "are stored" not in said or (rig.store / "scans" / scan_id / "scan.mrd").exists()
        return status["scan"]["finished"] and status

    status = until(has_ended)
    hardware, incomplete = status["conditions"]
    assert (
        hardware["id"] == "hardware" and f"{status['scan']['counts']['line']} of its 256 lines" in incomplete["cause"]
    )
    rig.simulator.start()
    assert list(standing(rig.idle())) == ["incomplete"]


def test_the_quality_log_has_every_check_and_calibration_and_the_history_is_searched(rig, tmp_path):
    rig.simulator.set(faults={"offset_hz": 20})
    rig.client.check(PATIENCE)
    shown = run(rig, "qa", "--csv", tmp_path / "qa.csv", "--channel", "meg0611")
    assert "Larmor frequency is 2148.9 Hz, and usually 2128.9 Hz" in shown and "Noise of MEG 0611" in shown
    with (tmp_path / "qa.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    outcomes = ["accepted", "problem", "passed", "accepted", "rejected", "passed", "passed"]
    assert [row["outcome"] for row in rows] == outcomes and rows[2]["label"] == "'=after retuning"
    assert float(rows[3]["snr"]) > 5 and float(rows[3]["drift_m"]) < 0.5e-3 and float(rows[3]["noise MEG 0611"]) > 0
    rig.client.wait(rig.client.start_calibration("Weekly PHANTOM"), PATIENCE)
    found = json.loads(run(rig, "history", "--label", "phantom", "--since", "2020-01-01", "--json"))["scans"]
    assert [scan["label"] for scan in found] == ["Weekly PHANTOM"]
    assert "No scan matches" in run(rig, "history", "--until", "2020-01-01")
    assert "is not a date" in run(rig, "history", "--since", "1/2/2026", status=2)


def test_an_empty_helmet_is_told_from_the_interference_of_a_laboratory(tmp_path):
    scanner = {"sequence": SMALL, "scanner": "laboratory", "phantom": {"shape": "none"}}
    with Simulator(tmp_path, scanner) as simulator, Rig(tmp_path, simulator) as rig:
        assert rig.client.wait(rig.idle().client.start_scan(), PATIENCE)["outcome"] == "empty"
