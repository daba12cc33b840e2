from dataclasses import replace

import pytest

from ulfd.calibration.options import Options
from ulfd.daemon.worker import memory as tasks


@pytest.mark.parametrize(
    ("change", "tolerance", "fits"),
    [
        (lambda scan: replace(scan, lines=scan.lines / 2, unit=2), 1e-3, 1),
        (lambda scan: scan, 1e-6, 2),
        (lambda scan: replace(scan, warnings=("spoiled",)), 1e-3, 2),
        (lambda scan: replace(scan, lines=scan.lines * 1.01), 1e-3, 2),
    ],
    ids=["the same data", "over the tolerance", "a warning", "other data"],
)
def test_a_provisional_fit_stands_only_for_the_same_sound_data(
    monkeypatch, quick, quick_calibration, change, tolerance, fits
):
    calls, memory, options = [], tasks.LastFit(), Options(tolerance=tolerance)
    monkeypatch.setattr(tasks, "calibrate", lambda *arguments: calls.append(arguments) or quick_calibration)
    memory.provisional("scan-1", scan := quick.scan(15), quick.array, options)
    memory.final("scan-1", change(scan), quick.array, options)
    assert len(calls) == fits
