"""Fiducials and MNI coordinates of subjects with no MRI, on real heads that are scanned in simulation at SNR 5.

Colin27 comes from Debian's mricron-data. The other two heads are measured if the variable ULFD_HEADS names a folder
that holds their T1s: raw.nii.gz of the subject S1 in the source archive of pycortex 1.4, and mean_reg2mean.nii.gz, an
average of several people, from pydeface 2.1. Both packages are on PyPI.
"""

import os
import sys
import tempfile
from pathlib import Path

import mne
import nibabel
import numpy as np
from nibabel.affines import apply_affine, from_matvec

from common import ROOT, row, run
from exports import exported
from sources import scanned
from ulfd.anatomy.mri_head import MriHead, resampled
from ulfd.anatomy.t1 import T1
from ulfd.volumes import Volume

sys.path.insert(0, str(ROOT / "tests"))
from colin import TEMPLATES, Person
from people import COLINS_FIDUCIALS, morphed
from recordings import MEASURED

METRES = np.diag([1e-3, 1e-3, 1e-3, 1])
# The left preauricular point, the nasion and the right one, in mm in each T1's own coordinates. They are
# model-labelled: a language model read them from slices and surface views of the T1, to about 3 mm.
OTHERS = {
    "raw.nii.gz": [[-74.5, 37, -51], [2, 121, -20], [75, 32, -56]],
    "mean_reg2mean.nii.gz": [[-77.5, 13, -49], [1, 99, -32], [66.5, 1, -48]],
}


class FromT1(Person):
    """A person whose low-field contrast is made from a T1 and a rough mask of its brain, much as Colin's is."""

    def __init__(self, path: Path) -> None:
        file = nibabel.load(path)
        head = MriHead.of(Volume(file.get_fdata(dtype=np.float32), METRES @ file.affine))
        classes = T1.of(head, None)
        corner = np.round(1e3 * classes.brain_points().mean(axis=0)) - [100, 115, 125]
        self.affine, shape = from_matvec(np.eye(3), corner), (200, 255, 225)
        self.t1, gap = (resampled(each, METRES @ self.affine, shape) for each in (head.fine, classes.brain))
        self.brain = gap < 0
        values = self.t1 / np.quantile(self.t1[self.brain], 0.8)
        inside = np.interp(values, [0.4, 0.68, 0.84, 1], [1, 0.86, 0.8, 0.66])
        outside = np.interp(values, [0.07, 0.29, 0.53, 0.86, 1.36], [0, 0.08, 0.7, 0.75, 1])
        is_far = (gap > 0.005) | (gap == 0)
        self.density = np.where(is_far, outside, np.where(gap < 0.0025, inside, 0.08)).astype(np.float32)

    def to_mni(self) -> np.ndarray:
        """In mm: the affine registration of the T1's own brain to Colin's, which lies in MNI coordinates."""
        brain = nibabel.Nifti1Image(self.t1 * self.brain, self.affine)
        fit = mne.transforms.compute_volume_registration(
            brain, nibabel.load(TEMPLATES / "ch2bet.nii.gz"), "affines", zooms=4.0, verbose="error"
        )
        return np.linalg.inv(fit[0])


def measure(name: str, person: Person, fiducials: list, to_mni: np.ndarray, morph: bool = False) -> None:
    scan, brain = scanned(person, 0), person.brain_points()
    with tempfile.TemporaryDirectory() as folder:
        outcome = exported(scan, Path(folder), None)
        trans, to_head = mne.read_trans(outcome.files["trans"]), MEASURED @ scan.to_array
        found = [point["r"] for point in mne.io.read_fiducials(outcome.files["fiducials"])[0]]
        misses = np.linalg.norm(apply_affine(np.linalg.inv(trans["trans"] @ to_head), found) * 1e3 - fiducials, axis=1)
        parts = zip(misses, outcome.figures["fiducials_found"], strict=True)
        row(
            f"{name}: left ear, nasion, right ear",
            ", ".join(f"{miss:.1f} mm" + " (not found)" * (not is_found) for miss, is_found in parts),
            "6 mm",
        )
        mni = mne.head_to_mni(apply_affine(to_head, brain), "s", trans, folder, verbose="error")
        gaps = np.linalg.norm(mni - apply_affine(to_mni, 1e3 * brain), axis=1)
        row(f"{name}: `head_to_mni` in the brain", f"mean {gaps.mean():.1f} mm, largest {gaps.max():.1f} mm")
        if morph:
            places = np.random.default_rng(0).permutation(brain)[:40]
            starts, ends = morphed(Path(folder), "s", apply_affine(trans["trans"] @ to_head, places))
            gaps = np.linalg.norm(ends - apply_affine(np.linalg.inv(trans["trans"] @ to_head), starts), axis=1) * 1e3
            row(f"{name}: 40 sources after the volume morph", f"mean {gaps.mean():.1f} mm, largest {gaps.max():.1f} mm")


def colin() -> None:
    """Colin, whose own coordinates are the MNI's."""
    measure("Colin27", Person(), COLINS_FIDUCIALS, np.eye(4), morph=True)


def others() -> None:
    """The heads whose T1s are at hand."""
    for name, fiducials in OTHERS.items():
        if (path := Path(os.environ.get("ULFD_HEADS", "")) / name).exists():
            person = FromT1(path)
            measure(name, person, fiducials, person.to_mni())
        else:
            row(name, "not measured: it is not in the folder ULFD_HEADS")


if __name__ == "__main__":
    run(colin, others)
