"""Which head the daemon looks for."""

from functools import partial
from types import SimpleNamespace

import pytest

from ulfd.daemon.config import Config, SequenceSettings
from ulfd.daemon.control.locating import locating_fields
from ulfd.daemon.store.folder import InForce, Store
from ulfd.daemon.store.salvage import bare_record
from ulfd.daemon.store.scan_record import Pins
from ulfd.errors import RequestRefused
from ulfd.remote.requests import StartLocating

SOUND = {"state": "done", "setup": "ours", "pins": Pins(array="a", calibration="cal-000001"), "session": "a"}


def chosen(scans, stale=None, **asked):
    records = [bare_record(f"scan-{n}", SequenceSettings(echoes=3), **SOUND | each) for n, each in enumerate(scans)]
    store = SimpleNamespace(
        scans={record.id: record for record in records},
        in_force=InForce("cal-000001", "", stale),
        is_ours="ours".__eq__,
    )
    store.scan = partial(Store.scan, store)
    return locating_fields(StartLocating(**asked), Config(store="store"), store)


def test_it_is_the_subjects_latest_sound_head_whose_session_the_shots_join():
    scans = [{"subject": "01"}, {"subject": "01", "suspect": True}, {"subject": "02"}, {"kind": "calibration"}]
    fields = chosen(scans, subject="01")
    assert (fields["head"], fields["subject"], fields["session"], fields["sequence"].echoes) == ("scan-0", "01", "a", 1)
    assert [chosen(scans, session="b")[key] for key in ("head", "subject", "session")] == ["scan-2", "02", "b"]


@pytest.mark.parametrize(
    ("scans", "asked", "cause"),
    [
        ([], {}, "there is no image yet"),
        ([{"subject": "02"}], {"subject": "01"}, "subject '01' has no image"),
        ([{"subject": "02"}], {"subject": "01", "head": "scan-0"}, "subject 02, not of 01"),
        ([{}], {"head": "scan-7"}, "there is no scan"),
        ([{"state": "aborted"}], {"head": "scan-0"}, "it has no image"),
        ([{}, {"outcome": "drifted"}], {}, "scan-1 .* doubtful"),
        ([{"pins": Pins(array="a")}], {}, "without a calibration"),
        ([{"setup": "another"}], {}, "another array"),
        ([{"damaged": ("scan.mrd",)}], {}, "damaged or missing"),
        ([{}], {"stale": "scan-1 shows a drift"}, "Calibrate again"),
    ],
)
def test_a_head_that_cannot_serve_is_refused_before_any_shot(scans, asked, cause):
    with pytest.raises(RequestRefused, match=cause):
        chosen(scans, **asked)
