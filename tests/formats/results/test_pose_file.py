import json

import numpy as np
import pytest

from ulfd.errors import InputError
from ulfd.formats.results.pose_file import LocatedPose, load_pose
from ulfd.model.poses import as_matrices

MOVED = as_matrices(np.array([[0.01, 0, -0.002, 0, 0.1, 0.05]]), np.zeros(3))[0]


def test_a_pose_comes_back_from_its_file_whole(tmp_path):
    pose = LocatedPose(MOVED, 4e-4, (10.0, 14.0), "head.mrd", (1.0, 8.0), "last", 0.02, 12, "c1", "s2", "01", "a")
    pose.save(tmp_path / "pose.json")
    assert load_pose(tmp_path / "pose.json").document() == pose.document()


def test_a_typed_pose_needs_only_its_transform_and_its_bound(tmp_path):
    text = json.dumps({"transform": MOVED.round(6).tolist(), "predicted_error_m": 1e-3})
    (tmp_path / "pose.json").write_text(text, encoding="utf-16")
    assert load_pose(tmp_path / "pose.json").transform == pytest.approx(MOVED, abs=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"format": "ulfd-nifti"}, "does not hold a located pose"),
        ({"version": 2}, "needs a later ulfd"),
        ({"predicted_error_m": None}, "`predicted_error_m` is missing or wrong"),
        ({"transform": np.diag([-1.0, 1, 1, 1]).tolist()}, "not a turn and a shift"),
        ({"transform": (MOVED * [1, 1, 1, 1000]).tolist()}, "not a turn and a shift in metres"),
    ],
)
def test_a_wrong_pose_is_refused_with_the_cause(tmp_path, change, cause):
    (tmp_path / "pose.json").write_text(json.dumps(LocatedPose(MOVED, 4e-4).document() | change))
    with pytest.raises(InputError, match=cause):
        load_pose(tmp_path / "pose.json")
