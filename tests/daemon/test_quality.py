import csv
import io
import json

import numpy as np
import pytest

from ulfd.daemon.quality import check_entry
from ulfd.daemon.store.copies import Newer
from ulfd.daemon.store.quality_log import QualityLog
from ulfd.formats.checksums import sealed
from ulfd.remote.quality import as_csv, trends

NAMES = ["MEG 0111", "MEG 0121", "MEG 0131"]


def entry(day, own=2e-15, larmor=2129.0, cost=0.02, loud=1.0, label="", setup="a"):
    wobble = 1 + 0.02 * np.random.default_rng(day).normal(size=3)
    ratios = (wobble * [1, loud, 1]).tolist()
    noise = {"channels": NAMES, "levels": [own * 4e-4 * r for r in ratios], "ratios": ratios}
    room = {"noise_t_per_root_hz": own * wobble[0], "snr_cost": cost, "disturbances": []}
    result = {"id": f"check-{day}", "state": "done", "time": 86400.0 * day, "label": label, "problems": []}
    result |= {"room": room, "larmor_hz": larmor + wobble[1]}
    return check_entry(result, noise | {"pickup_areas_m2": [4e-4] * 3}) | {"setup": setup}


def opened(root, findings=None):
    log = QualityLog(root)
    log.load(pytest.fail if findings is None else findings.append)
    return log


@pytest.fixture
def log(tmp_path):
    log = opened(tmp_path)
    log.add(*map(entry, range(40)))
    return log


@pytest.mark.parametrize(
    ("changes", "marked"),
    [
        ({"own": 2.2e-15, "larmor": 2131, "cost": 0.08, "loud": 1.3}, []),
        ({"own": 1e-15}, []),
        ({"own": 3e-15}, ["noise_t_per_root_hz"]),
        ({"larmor": 2120}, ["larmor_hz"]),
        ({"larmor": 2300, "setup": "another B0"}, []),
        ({"cost": 0.2}, ["snr_cost"]),
        ({"loud": 2}, ["channel_noise"]),
    ],
)
def test_only_a_change_that_does_harm_is_marked(log, changes, marked):
    log.add(entry(40, **changes))
    assert not any(each["unusual"] for each in log.entries[:-1]) and list(log.entries[-1]["unusual"]) == marked
    (measure, points), (_, ratios) = trends(log.entries, NAMES[1])[-2:]
    assert (measure.unit, points[0][1]) == ("fT/√Hz", pytest.approx(2e-15, rel=0.1))
    assert ratios[-1][2] == (marked == ["channel_noise"])


def test_the_log_outlasts_a_cut_line_and_damage_to_either_file(log, tmp_path):
    path, copy = tmp_path / "quality.jsonl", tmp_path / "quality.jsonl.copy"
    with path.open("ab") as file:
        file.write(b'{"format": "ulfd-qu')
    opened(tmp_path).add(entry(40), entry(3))
    assert len(opened(tmp_path).entries) == 41 and path.read_bytes() == copy.read_bytes()
    path.write_bytes(path.read_bytes().replace(b"check-7", b"check-X"))
    assert opened(tmp_path, findings := []).entries[:40] == log.entries and "Nothing is lost" in findings[0]
    copy.unlink()
    assert len(opened(tmp_path).entries) == 41 and path.read_bytes() == copy.read_bytes()


def test_a_newer_log_is_left_as_it_is(tmp_path):
    (path := tmp_path / "quality.jsonl").write_text(newer := json.dumps(sealed({"format": "x", "version": 2})) + "\n")
    with pytest.raises(Newer):
        (log := QualityLog(tmp_path)).load(pytest.fail)
    log.add(entry(1))
    assert path.read_text() == newer


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    labels = ["=1+1", " @SUM(A1)", "-2", "007", "1/2", "1e5", 'pump "B", off', "2nd try, 50 µT", ""]
    (log := opened(tmp_path)).add(*(entry(day, label=label) for day, label in enumerate(labels)))
    rows = list(csv.DictReader(io.StringIO(as_csv(log.entries).encode().decode("utf-8-sig"))))
    assert [row["label"] for row in rows] == [f"'{label}" for label in labels[:6]] + labels[6:]
    assert rows[1]["time_utc"] == "1970-01-02 00:00:00" and rows[1]["snr"] == ""
    assert float(rows[1]["noise MEG 0121"]) == pytest.approx(2e-15, rel=0.1)
