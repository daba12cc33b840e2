"""Whole exports: for MNE, over the forms of an MRI and over images that resolve less and less; and to BIDS."""

import shutil
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import mne
import numpy as np
from nibabel.affines import apply_affine, from_matvec

from common import ROOT, in_parallel, row, run
from sources import FLUIDS, Scanned, scanned, spread
from ulfd.anatomy.head_image import NoFit
from ulfd.errors import UlfdWarning
from ulfd.formats.results.bids import export as to_bids
from ulfd.formats.results.bids.layout import Layout
from ulfd.formats.results.coregistration import Outcome, Sources
from ulfd.formats.results.mne_export import Request, export_for_mne
from ulfd.formats.results.nifti import read_calibrated_nifti
from ulfd.formats.results.provenance import Provenance

sys.path.insert(0, str(ROOT / "examples"))
sys.path.insert(0, str(ROOT / "tests"))
import mri_forms
from colin import Person
from recordings import MEASURED, digitised, write_recording
from sittings import START, heard, largest_gap, moved, read_back, validator_errors, write_image, write_pose

# Each form, the file that it is saved as, and whether FreeSurfer's volumes are in the subject's folder.
FORMS = {
    "T1.mgz": (None, "s/mri/T1.mgz", True),
    "another day's T1 beside it": (mri_forms.another_day, "s/mri/day2.nii.gz", True),
    "an AC-PC copy in another folder": (mri_forms.acpc, "bids/acpc.nii", True),
    "mri/orig/001.mgz in LAS": (mri_forms.original, "s/mri/orig/001.mgz", True),
    "the same before recon-all": (mri_forms.original, "s/mri/orig/001.mgz", False),
    "an MP2RAGE beside T1.mgz": (partial(mri_forms.mp2rage, coils=3), "s/mri/uni.nii", True),
    "an MP2RAGE alone": (mri_forms.mp2rage, "uni.nii", False),
    "the same, masked": (mri_forms.masked_mp2rage, "uni.nii", False),
    "the same, resampled": (mri_forms.resampled_mp2rage, "uni.nii", False),
    "a T1 down to the shoulders, alone": (mri_forms.to_the_shoulders, "tall.nii", False),
}
# By each person's seed, their images: the voxels in metres, and the number of lines after which the scan is aborted.
IMAGES = {0: ((0.004, None), (0.008, None)), 3: ((0.006, None), (0.004, 200))}
COARSE_IMAGES = ((0, 0.01, None), (3, 0.004, 130), (3, 0.004, 73))


@cache
def person(seed: int) -> Person:
    return Person(seed, fluid=FLUIDS[seed % 2])


def exported(scan: Scanned, folder: Path, mri: Path | None) -> Outcome:
    provenance = Provenance("c", False, [], scan.calibration_error, coverage=scan.coverage)
    request = Request(Sources(Path("head.nii.gz"), [write_recording(folder)], mri), folder, "s", overwrite=True)
    with warnings.catch_warnings(action="ignore", category=UlfdWarning):
        return export_for_mne(scan.image, provenance, request)


def registered(seed: int, scan: Scanned, folder: Path, mri: Path, to_mri: np.ndarray) -> tuple[float, float] | None:
    """The largest error in the brain and its stated bound, or None if the export is refused."""
    try:
        outcome = exported(scan, folder, mri)
    except NoFit as refusal:
        print(refusal, file=sys.stderr)
        return None
    found = mne.read_trans(outcome.files["trans"])["trans"] @ MEASURED @ scan.to_array
    miss = np.linalg.norm(apply_affine(found - to_mri, person(seed).brain_points()), axis=1).max()
    return miss, outcome.figures["error_m"]


def summary(results: list[tuple[float, float] | None]) -> str:
    if not any(results):
        return f"{len(results)} refused"
    misses, stated = zip(*filter(None, results), strict=True)
    return (
        f"{np.less(misses, stated).sum()} within their bound, {np.greater_equal(misses, stated).sum()} beyond it, "
        f"{results.count(None)} refused; largest error {spread(misses)} mm; stated {spread(stated)} mm"
    )


def forms() -> None:
    """Ten forms of two people's MRIs, each registered to two images. The second person's T1 is defaced."""

    def one(seed: int) -> dict[str, list[tuple[float, float] | None]]:
        results, random = {}, np.random.default_rng(seed)
        scans = [scanned(person(seed), seed, *image) for image in IMAGES[seed]]
        with tempfile.TemporaryDirectory() as made:
            to_surface_ras = person(seed).write_subject(Path(made), defaced=bool(seed))
            t1 = mri_forms.load(Path(made) / "mri/T1.mgz")
            for name, (form, file, has_subject) in FORMS.items():
                with tempfile.TemporaryDirectory() as folder:
                    mri, to_mri = Path(folder) / file, to_surface_ras
                    if form:
                        mri_forms.save(mri, volume := form(t1, random))
                    if has_subject:
                        shutil.copytree(made, Path(folder) / "s", dirs_exist_ok=True)
                    else:
                        # recon-all would put the origin at the middle of this file.
                        shift = (mri_forms.middle(t1) - mri_forms.middle(volume)) / 1e3
                        to_mri = from_matvec(np.eye(3), shift) @ to_mri
                    results[name] = [registered(seed, scan, Path(folder), mri, to_mri) for scan in scans]
                print(seed, name, results[name], file=sys.stderr)
        return results

    by_person = in_parallel(one, IMAGES)
    by_form = {name: [each for results in by_person for each in results[name]] for name in FORMS}
    for name, results in by_form.items():
        row(name, summary(results))
    row("all", summary([each for results in by_form.values() for each in results]), "none beyond its bound")


def coarse() -> None:
    """Localisers and aborted scans, exported with the subject's T1.mgz and without."""

    def one(image: tuple[int, float, int | None]) -> tuple[str, str]:
        seed, voxel, lines = image
        scan = scanned(person(seed), *image)
        with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
            to_mri = person(seed).write_subject(Path(first) / "s")
            result = registered(seed, scan, Path(first), Path(first) / "s/mri/T1.mgz", to_mri)
            outcome, skull = exported(scan, Path(second), None), "no skull is fitted"
            if "inner_skull" in outcome.files:
                to_mri = mne.read_trans(outcome.files["trans"])["trans"] @ MEASURED @ scan.to_array
                points = apply_affine(np.linalg.inv(to_mri), mne.read_surface(outcome.files["inner_skull"])[0] / 1e3)
                skull = f"the skull lies {np.abs(person(seed).distance_to_inner_skull(points)).mean():.1f} mm off"
        resolution = " × ".join(f"{side * 1e3:.1f}" for side in scan.coverage.resolution)
        case = f"{voxel * 1e3:g} mm voxels{f', aborted after {lines} lines' * bool(lines)}, resolving {resolution} mm"
        found = "{:.2f} mm off, under a stated {:.2f}".format(*np.multiply(result, 1e3)) if result else "refused"
        return case, f"the T1 is {found}; {skull}, with {len(outcome.doubts)} warnings"

    for case, value in in_parallel(one, COARSE_IMAGES):
        row(case, value, "within its bound, or refused")


def bids() -> None:
    """Four runs of a moving head, exported to one data set with no MRI, and again anonymised with the subject's T1.

    Two runs are digitised, one has only a head position, and one has neither. The poses are the true ones.
    """
    scan, brain = scanned(person(0), 0), person(0).brain_points()
    kinds = [{"change": digitised}, {"change": digitised, "position": moved(-1) @ MEASURED}, {}, {"position": None}]
    with tempfile.TemporaryDirectory() as name, heard():
        folder = Path(name)
        image = write_image(folder, scan.image, calibration_error=scan.calibration_error, coverage=scan.coverage)
        files = [
            write_recording(folder, name=f"{n}_raw.fif", began=START + 1000 * (n + 1), **kind)
            for n, kind in enumerate(kinds)
        ]
        for number in range(len(files)):
            write_pose(folder / f"pose{number}.json", moved(number), 1000 * number + 970)
        true_to_mri = person(0).write_subject(folder / "s")
        for subject, mri in (("01", None), ("02", folder / "s/mri/T1.mgz")):
            request = to_bids.Request(Sources(image, files, mri), folder / "study", Layout(subject, "rest"), bool(mri))
            outcome = to_bids.export_to_bids(*read_calibrated_nifti(image), request)
            gaps, misses = [], []
            for number, each in enumerate(outcome.figures["recordings"]):
                to_head, to_mri = read_back(each["meg"], outcome.files["subjects_dir"], f"sub-{subject}")
                gaps.append(largest_gap(to_mri, mne.read_trans(each["trans"])["trans"]))
                if mri:
                    gaps.append(largest_gap(read_back(each["meg"], folder, "s")[1], to_mri))
                    found = to_mri @ to_head @ moved(number) @ scan.to_array
                    misses.append(np.linalg.norm(apply_affine(found - true_to_mri, brain), axis=1).max())
            case = "anonymised, with the MRI" if mri else "with no MRI"
            row(f"{case}: `get_head_mri_trans` against ulfd's transform", f"at most {max(gaps):.5f} mm", "0.05 mm")
        row(
            "with the MRI: the largest error in the brain",
            f"{spread(misses)} mm, under a stated {outcome.figures['error_m'] * 1e3:.2f}",
        )
        errors = [len(validator_errors(folder / each)) for each in ("study", "study/derivatives/ulfd")]
        row("the validator's errors", "{} in the data set, and {} in its derivatives".format(*errors), "none")


if __name__ == "__main__":
    run(forms, coarse, bids)
