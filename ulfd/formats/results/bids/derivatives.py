"""ulfd's own results in a BIDS data set: the low-field image, its maps and the head's track."""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import nibabel
import numpy as np

from ulfd.anatomy.face import Face
from ulfd.errors import InputError
from ulfd.formats.atomic import write_text
from ulfd.formats.results.bids.anonymity import anonymised
from ulfd.formats.results.bids.layout import DERIVATIVES, Layout
from ulfd.formats.results.image_set import track_beside
from ulfd.formats.results.nifti import read_calibrated_nifti, write_nifti
from ulfd.formats.results.provenance import Provenance
from ulfd.volumes import Volume

# BIDS has no names for these files.
_UNKNOWN_TO_BIDS = ("subjects", "*_ulf.*", "*_track.pos", "*_sitting.json", "*_coregistration.*", "*-trans.*", "*.txt")


def describe(draft: Path) -> None:
    """Write the files that make ulfd's folder of derivatives a data set of its own."""
    description = {
        "Name": "Ultra-low-field images and MEG co-registration",
        "BIDSVersion": json.loads((draft / "dataset_description.json").read_bytes())["BIDSVersion"],
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "ulfd", "Version": version("ulfd")}],
    }
    write_text(draft / DERIVATIVES / "dataset_description.json", json.dumps(description, indent=4) + "\n")
    write_text(draft / DERIVATIVES / ".bidsignore", "\n".join(_UNKNOWN_TO_BIDS) + "\n")


def write_images(draft: Path, layout: Layout, image: Path, face: Face | None) -> None:
    """Write an image, and the maps and the track that lie beside it. If a `face` is given, all are anonymised."""
    folder, counts = draft / layout.derived / "anat", dict[str, int]()
    for path, volume, provenance in _image_set(image):
        # A map marks what it does not know as NaN, which the reader has made zero.
        values = nibabel.Nifti1Image.from_filename(path).get_fdata(dtype=np.float32)
        volume = Volume(values.reshape(volume.data.shape), volume.affine)
        if face:
            volume, provenance = face.removed_from(volume, np.eye(4)), anonymised(provenance)
        kind = re.sub(r"[^A-Za-z0-9]", "", provenance.map_name or provenance.kind)
        counts[kind] = count = counts.get(kind, 0) + 1
        write_nifti(folder / f"{layout.stem}_desc-{kind}{count if count > 1 else ''}_ulf.nii.gz", volume, provenance)
    if (track := track_beside(image)).is_file():
        shutil.copyfile(track, folder / f"{layout.stem}_track.pos")


def _image_set(image: Path) -> Iterator[tuple[Path, Volume, Provenance]]:
    """The image, and then each image or map of the same scan that lies beside it and whose name extends its own."""
    volume, own = read_calibrated_nifti(image)
    yield image, volume, own
    stem = image.name.rpartition(".nii")[0]
    beside = (path for path in image.parent.iterdir() if path.name.startswith(f"{stem}_") and ".nii" in path.name)
    # By length first, so that the tenth follows the ninth.
    for path in sorted(beside, key=lambda path: (len(path.name), path.name)):
        with suppress(InputError):
            volume, other = read_calibrated_nifti(path)
            is_same = (other.scan, other.period, other.calibration_id) == (own.scan, own.period, own.calibration_id)
            # If the files do not say which scan they are of, only a map's usual name can.
            if is_same and (own.scan or own.period or path.name.startswith(f"{stem}_{other.kind}.nii")):
                yield path, volume, other
