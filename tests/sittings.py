"""Sittings for the exports: an image of a head that slid during its scan, poses, and the BIDS validator."""

import json
import os
import subprocess
import warnings
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np
from mne.transforms import rotation, translation

from ulfd.errors import UlfdWarning
from ulfd.formats.results.nifti import Provenance, write_nifti
from ulfd.formats.results.pose_file import LocatedPose
from ulfd.volumes import Volume

# The scan lasts ten minutes from this Unix time, in 2026.
START = 1.78e9
SLID = translation(0, 0.003, 0)
SCAN = Provenance("c", False, [], 0.3e-3, np.array([np.eye(4), SLID]), (START, START + 600), scan="head-scan")
CUBE = Volume(np.ones((4, 4, 4), "f4"), np.diag([0.01] * 3 + [1]))


def moved(number):
    """The head's pose of this number, each some 4 mm from the one before."""
    return translation(0.003 * number, 0, -0.002 * number) @ rotation(0.02 * number, 0, -0.01 * number)


def write_image(folder, volume=CUBE, name="head.nii.gz", **changes):
    write_nifti(folder / name, volume, replace(SCAN, **changes))
    return folder / name


def write_pose(path, transform, at=None, **changes):
    """A pose of the head in `SCAN`, which was located `at` so many seconds after that scan began."""
    period = None if at is None else (START + at, START + at + 10)
    replace(LocatedPose(transform, 0.4e-3, period, SCAN.scan, SCAN.period), **changes).save(path)
    return path


@contextmanager
def heard():
    """Yield a list, which holds the text of each of ulfd's warnings once the block has ended."""
    said = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UlfdWarning)
        yield said
    said += [str(each.message) for each in caught if each.category is UlfdWarning]


def validator_errors(root):
    """The errors that the BIDS validator finds. It runs without permission to use the network."""
    import bids_validator_deno
    from deno import find_deno_bin

    script = Path(bids_validator_deno.__file__).with_name("bids-validator.js")
    permissions = ["--no-prompt", "--allow-read", "--allow-env", "--allow-write", "--allow-run=git"]
    done = subprocess.run(
        [find_deno_bin(), "run", *permissions, script, root, "--json"],
        capture_output=True,
        text=True,
        env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"},
        timeout=600,
    )
    assert done.stdout, done.stderr
    result = json.loads(done.stdout)
    assert result["summary"]["totalFiles"]
    return [issue for issue in result["issues"]["issues"] if issue["severity"] == "error"]


def read_back(meg, subjects_dir, subject):
    """The transforms (4, 4) from the device frame to the head's and from that to the MRI's, as MNE-BIDS reads them."""
    import mne_bids

    path = mne_bids.get_bids_path_from_fname(meg)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        trans = mne_bids.get_head_mri_trans(path, fs_subject=subject, fs_subjects_dir=subjects_dir, verbose="error")
    return mne.io.read_info(meg, verbose="error")["dev_head_t"]["trans"], trans["trans"]


def largest_gap(one, other):
    """In mm, between two transforms, anywhere within 0.1 m of the origin along each axis."""
    corners = 0.2 * np.argwhere(np.ones((2, 2, 2))) - 0.1
    return np.linalg.norm(mne.transforms.apply_trans(one - other, corners), axis=1).max() * 1e3
