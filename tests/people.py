"""Images of whole people, made without a scanner: blurred, shaded and noisy."""

import mne
import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from colin import MISSING, TEMPLATES
from ulfd.formats.results import freesurfer
from ulfd.volumes import Volume
from ulfd_sim.anatomy import STEP, adult

needs_colin = pytest.mark.skipif(not (TEMPLATES / "ch2.nii.gz").exists(), reason=MISSING)
POSE = from_matvec(Rotation.from_rotvec([9, -6, 12], degrees=True).as_matrix(), [0.003, 0.025, -0.02])
# In mm, model-labelled from his T1: the left preauricular point, the nasion and the right preauricular point.
COLINS_FIDUCIALS = [[-86.5, -17, -48], [1, 85, -41], [85.5, -17, -48]]


def density_of(person):
    return Volume(person.density, np.diag([1e-3, 1e-3, 1e-3, 1]) @ person.affine)


def adult_density(sizes=(1, 1, 1)):
    """The simulator's adult, about where Colin lies."""
    corner = adult().corner + np.array([0, -0.025, 0.005])
    return Volume(adult().densities.sum(axis=3), np.diag([*sizes, 1]) @ from_matvec(STEP * np.eye(3), corner))


def image_of(density, to_array=POSE, voxel=(0.004,) * 3, noise=0.03):
    finer = np.ceil(np.array(voxel) / 0.0021).astype(int)
    shape = np.round(np.array([0.22, 0.26, 0.24]) / voxel).astype(int)
    affine = from_matvec(np.diag(voxel), [-0.11, -0.12, -0.14])
    fine = Volume(np.empty(shape * finer), affine @ np.diag([*1 / finer, 1]))
    to_voxels = np.linalg.inv(to_array @ density.affine) @ fine.affine
    values = ndimage.affine_transform(density.data, to_voxels, output_shape=fine.data.shape, order=1)
    values *= np.exp(-np.sum((fine.points() - [0.02, 0, 0.03]) ** 2, axis=-1) / (2 * 0.13**2))
    x, y, z = (
        np.cos(np.pi * np.clip(np.fft.fftfreq(n) * f, -0.5, 0.5)) ** 2 for n, f in zip(values.shape, finer, strict=True)
    )
    values = np.fft.ifftn(np.fft.fftn(values) * x[:, None, None] * y[:, None] * z)[
        tuple(slice(None, None, f) for f in finer)
    ]
    real, imaginary = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, *shape)), (0, 0.7, 0.7, 0.7))
    return Volume(np.abs(values + noise / real.std() * (real + 1j * imaginary)).astype(np.float32), affine)


def morphed(subjects_dir, subject, places):
    """The sources nearest to `places` (N, 3) of a subject's "mri" frame, and where MNE's volume morph takes them.

    fsaverage must be downloaded, so Colin's brain, which lies in MNI coordinates too, stands in for it.
    """
    colin = nibabel.load(TEMPLATES / "ch2bet.nii.gz")
    brain = Volume(colin.get_fdata(dtype=np.float32), np.diag([1e-3, 1e-3, 1e-3, 1]) @ colin.affine)
    freesurfer.write_volume(subjects_dir / "fsaverage/mri/brain.mgz", freesurfer.conformed(brain, np.eye(4)))
    with mne.use_log_level("error"):
        skull = subjects_dir / subject / "bem/inner_skull.surf"
        space = mne.setup_volume_source_space(subject, 7.0, "T1.mgz", surface=skull, subjects_dir=subjects_dir)
        used, morph = space[0]["vertno"], mne.compute_source_morph(space, subjects_dir=subjects_dir, zooms=5)
        nearest = np.linalg.norm(space[0]["rr"][used, None] - places, axis=2).argmin(axis=0)
        impulses = (np.arange(len(used))[:, None] == nearest).astype(float)
        result = morph.apply(mne.VolSourceEstimate(impulses, [used], 0, 1, subject), output="nifti1")
    middles = [ndimage.center_of_mass(each) for each in np.moveaxis(result.get_fdata(), 3, 0)]
    return space[0]["rr"][used[nearest]], apply_affine(result.affine, middles) / 1e3
