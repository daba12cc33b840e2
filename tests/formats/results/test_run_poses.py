"""Which pose each recording of a sitting is placed by. The image is a cube, so that nothing is fitted."""

from pathlib import Path

import mne
import numpy as np
import pytest
from mne.transforms import translation

from recordings import MEASURED, write_recording
from sittings import SLID, START, heard, moved, write_image, write_pose
from ulfd.errors import InputError
from ulfd.formats.results.coregistration import Outcome, Sources, coregister, read_sitting
from ulfd.formats.results.nifti import read_calibrated_nifti


def run(folder, name, at, position=MEASURED, **options):
    """A recording of five minutes, which began `at` so many seconds after the scan did."""
    return write_recording(folder, position, name=f"{name}_raw.fif", began=at and START + at, seconds=300, **options)


def placed(image, recordings, **options):
    """Each run's placement, and all that was said as one text."""
    outcome = Outcome()
    with heard() as said:
        sitting = read_sitting(*read_calibrated_nifti(image), Sources(image, recordings, **options))
        found = coregister(sitting, image.parent / "s", outcome)
    return found.placements, " ".join(said + outcome.doubts)


def names(placements):
    return [each.pose.file.stem if each.pose.file else each.pose.kind for each in placements]


@pytest.fixture(scope="module")
def sitting(tmp_path_factory):
    """A run before the scan, and two after it with a pose next to each. A third pose follows the last run."""
    folder = tmp_path_factory.mktemp("sitting")
    write_pose(folder / "p1.json", moved(1), 1000)
    write_pose(folder / "head_poses/p2.json", moved(2), 2000)
    write_pose(folder / "head_poses/p3.json", moved(3), 2400)
    write_pose(folder / "other.json", moved(9), 1015, head_period=(START - 9000, START - 8400))
    return write_image(folder), [run(folder, name, at) for name, at in (("a", -350), ("b", 1020), ("c", 2030))]


def test_each_run_takes_the_nearest_pose_of_this_head_and_its_error(sitting):
    (a, b, c), said = placed(*sitting)
    assert names([a, b, c]) == ["first", "p1", "p2"] and [a.gap, b.gap, c.gap] == pytest.approx([50, 10, 20], abs=0.01)
    assert c.to_head == pytest.approx(MEASURED @ moved(2), abs=1e-6)
    assert (a.error_with(0.3e-3), c.error_with(0.3e-3)) == pytest.approx((0.3e-3, 0.5e-3))
    # A shift of 3.6 mm, and a turn about nearly the same axis that moves the scalp by 2 mm.
    assert a.moved is None and c.moved == pytest.approx(np.hypot(3.6e-3, 2e-3), abs=0.3e-3)
    assert said.count("The head moved") == 1 and "before c_raw.fif" in said and "No pose is near" not in said


def test_one_given_pose_or_a_line_of_the_scan_serves_all(sitting):
    placements, said = placed(*sitting, located=[sitting[0].with_name("p1.json")])
    assert names(placements) == ["p1"] * 3 and "No pose is near c_raw.fif" in said and "near b_raw" not in said
    assert names(placed(*sitting, pose="last")[0]) == ["last"] * 3
    with pytest.raises(InputError, match="only one"):
        placed(*sitting, pose="last", located=[Path("p.json")])


def test_a_pose_of_another_head_is_refused(sitting, tmp_path):
    by_name = write_pose(tmp_path / "p.json", moved(1), head="another.mrd", head_period=None)
    for wrong in (sitting[0].with_name("other.json"), by_name, tmp_path):
        with pytest.raises(InputError, match="head of another scan"):
            placed(*sitting, located=[wrong])
    typed = write_pose(tmp_path / "typed.json", moved(1), head=None, head_period=None)
    assert names(placed(sitting[0], sitting[1][:1], located=[typed])[0]) == ["typed"]


def test_a_pose_is_composed_with_an_image_that_shows_the_other_end(sitting, tmp_path):
    at_the_end = write_image(tmp_path, ends=np.array([np.linalg.inv(SLID), np.eye(4)]))
    from_first = placed(at_the_end, sitting[1][1:2], located=[sitting[0].with_name("p1.json")])[0][0]
    assert from_first.pose.transform == pytest.approx(moved(1) @ np.linalg.inv(SLID))
    from_last = write_pose(tmp_path / "p.json", moved(1), shown_at="last")
    assert placed(sitting[0], sitting[1][1:2], located=[from_last])[0][0].pose.transform == pytest.approx(
        moved(1) @ SLID
    )


@pytest.mark.parametrize("offset", [7200, None])
def test_recordings_with_another_clock_or_no_date_are_doubted_and_can_be_mended(sitting, tmp_path, offset):
    image, poses = sitting[0], [sitting[0].with_name("p1.json"), sitting[0].parent / "head_poses/p2.json"]
    runs = [run(tmp_path, name, offset and at + offset) for name, at in (("b", 1020), ("c", 2030))]
    placements, said = placed(image, runs)
    assert "ulfd locate" in said and "in the same order" in said and placements[0].error_with(0) > 0.01
    assert names(placed(image, runs, located=poses)[0]) == ["p1", "p2"]
    if offset:
        assert "--clock-offset" in said and names(placed(image, runs, clock_offset=offset)[0]) == ["p1", "p2"]


def test_a_lone_recording_without_poses_lies_as_the_image_shows_and_is_doubted_if_late(tmp_path):
    placements, said = placed(write_image(tmp_path), [run(tmp_path, "a", 1800)])
    assert names(placements) == ["first"] and "Pass --pose last" in said and "20 minutes away" in said


def test_runs_that_were_filtered_to_one_position_share_its_pose(sitting, tmp_path):
    image, (_, measured, _) = sitting

    def filtered(name, at, position=MEASURED):
        return write_recording(tmp_path, position, filtered=True, name=f"{name}_raw_sss.fif", began=START + at)

    first, second = filtered("b", 1020), filtered("c", 2030)
    placements, said = placed(image, [second, measured])
    assert names(placements) == ["p1", "p1"] and placements[0].doubt == 0 and "position of b_raw.fif" in said
    placements, said = placed(image, [first, second])
    assert names(placements) == ["p1", "p1"] and placements[1].doubt > 0.004 and "unprocessed recordings" in said
    elsewhere = filtered("d", 2030, translation(0.002) @ MEASURED)
    assert names(placed(image, [first, elsewhere])[0]) == ["p1", "p2"]


def test_runs_are_named_apart_and_a_split_file_is_one_run(sitting, tmp_path):
    same = [run(tmp_path, name, 1020) for name in ("rest/meg", "task/meg")]
    raw = mne.io.RawArray(np.zeros((306, 1200)), mne.io.read_info(sitting[1][1], verbose="error"), verbose="error")
    parts = raw.save(tmp_path / "long_raw.fif", split_size="2MB", buffer_size_sec=7500, verbose="error")
    placements, said = placed(sitting[0], [*same, *reversed(parts)])
    assert [each.run.label for each in placements] == ["rest_meg_raw", "task_meg_raw", "long_raw"]
    assert len(parts) > 1 and "later part" in said
    with pytest.raises(InputError, match="twice"):
        placed(sitting[0], same[:1] * 2)
