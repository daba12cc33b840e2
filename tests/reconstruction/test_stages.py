"""Which shots make a stage. The stages' results are tested with the worker, which makes them during a scan."""

from dataclasses import replace

import numpy as np
import pytest

from conftest import MAGNETOMETERS
from heads import Sitting
from ulfd.reconstruction.checked import checked_image
from ulfd.reconstruction.stages import first_shots, stage_ends
from ulfd.signal.scan import Navigators, Scan
from ulfd.signal.shot_plan import accelerated_plan

MATRIX, VOXEL = (32, 48, 48), (0.006, 0.004, 0.004)
PLAN = accelerated_plan(MATRIX, VOXEL, (2, 2))


def scan_of(steps, calibration):
    places = np.append(np.arange(0, len(steps), 15), len(steps))
    lines, navigators = (np.zeros((len(each), 1, 32), np.complex64) for each in (steps, places))
    scan = Scan(MAGNETOMETERS.names[:1], MATRIX, lines, steps, np.ones(len(steps), int), VOXEL)
    return replace(scan, sequence=calibration.sequence, navigators=Navigators(navigators, places))


@pytest.mark.parametrize(("name", "ends"), [("quick_calibration", [120]), ("physical_calibration", [120, 510])])
def test_a_scan_under_way_has_the_stages_that_its_file_will_have(request, name, ends):
    calibration = request.getfixturevalue(name)
    assert stage_ends(scan_of(PLAN, calibration), calibration, "it") == ends
    for count in (105, 120, 495, 525):
        so_far = stage_ends(scan_of(PLAN[:count], calibration), calibration, "it", PLAN[count:])
        assert so_far == [end for end in ends if end <= count]


def test_scans_that_cannot_gain_have_no_stages(quick_calibration):
    short, inwards, whole = (scan_of(steps, quick_calibration) for steps in (PLAN[:199], PLAN[::-1], PLAN))
    for scan in (short, inwards, replace(whole, navigators=None)):
        assert stage_ends(scan, quick_calibration, "it") == []


def test_a_stage_knows_nothing_of_what_came_after_its_navigator(quick_calibration):
    scan = replace(scan_of(PLAN, quick_calibration), warnings=("late",), period=(0, 600))
    paused = replace(scan, navigators=replace(scan.navigators, places=np.minimum(scan.navigators.places, 30)))
    first = first_shots(paused, 30)
    assert (len(first.lines), first.navigators.places.tolist(), len(first.navigators.shots)) == (30, [0, 15, 30], 3)
    assert (first.warnings, first.period) == ((), None)


@pytest.mark.slow
def test_a_channel_that_fails_after_the_checked_opening_is_harmless_or_marks_the_image(six_mm, quick_calibration):
    scan = Sitting(six_mm, accelerated_plan(six_mm.matrix, six_mm.voxel_size, (2, 2))).scan(10)
    (opening,), strongest = stage_ends(scan, quick_calibration, "it"), np.argmax(np.abs(scan.lines[0]).max(axis=1))

    def imaged(change):
        lines = scan.lines.copy()
        lines[opening:, strongest] = change(lines[opening:, strongest])
        return checked_image(replace(scan, lines=lines), quick_calibration, 0.5e-3)

    sound, reversed_ = imaged(np.positive).result, imaged(np.negative).result
    assert np.std(reversed_.image.data - sound.image.data) < np.sqrt(np.mean(sound.noise.data**2))
    noise = 20 * scan.noise.std() * np.random.default_rng(0).normal(size=(len(scan.lines) - opening, 32, 2)) @ [1, 1j]
    assert "inconsistent" in imaged(lambda lines: lines + noise).doubts[0]
