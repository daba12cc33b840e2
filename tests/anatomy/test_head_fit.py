import mne
import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine, from_matvec

from colin import Person
from people import POSE, adult_density, density_of, image_of, needs_colin
from ulfd.anatomy.head_fit import fit_head
from ulfd.anatomy.head_image import HeadImage, NoFit
from ulfd.formats.results.freesurfer import (
    centred_frame,
    conformed,
    foreign_head_model,
    fsaverage,
    write_head_model,
    write_volume,
)
from ulfd.volumes import Volume


@pytest.mark.slow
@needs_colin
@pytest.mark.parametrize(("seed", "voxel", "nod"), [(20, 0.004, 0.2), (8, 0.006, -0.3)])
def test_the_inner_skull_of_somebody_else_is_found(seed, voxel, nod):
    person, pose = Person(seed, warp=2.5), POSE @ mne.transforms.rotation(nod)
    model = fit_head(HeadImage.of(image_of(density_of(person), pose, voxel=(voxel,) * 3)), fsaverage())
    gaps = person.distance_to_inner_skull(apply_affine(np.linalg.inv(pose), model.inner_skull.surface.points))
    assert np.abs(gaps).mean() < 2


@pytest.mark.slow
def test_a_small_head_gives_mne_all_that_it_looks_for(tmp_path):
    sizes, template = (0.8, 0.76, 0.83), fsaverage()
    density = adult_density(sizes)
    model = fit_head(HeadImage.of(image_of(density)), template)
    # The simulator's volume begins 9 mm before the template's scalp.
    to_array = POSE @ np.diag([*sizes, 1])
    offset = density.affine[:3, 3] / sizes - (template.scalp.points.min(axis=0) - 0.009)
    skull, scalp, fiducials = (
        apply_affine(to_array, each + offset)
        for each in (template.inner_skull.points, template.scalp.points, template.fiducials)
    )
    assert np.abs(model.inner_skull.surface.distance(skull)).mean() < 1.5e-3
    assert np.abs(model.scalp.surface.distance(scalp[scalp[:, 2] > -0.06])).mean() < 1.5e-3
    assert np.linalg.norm(model.fiducials - fiducials, axis=1).max() < 8e-3

    t1 = tmp_path / "s/mri/T1.mgz"
    cube = Volume(np.ones((4, 4, 4)), from_matvec(0.01 * np.eye(3), [0.01, -0.05, 0.03]))
    to_mri = np.linalg.inv(centred_frame(cube))
    write_volume(t1, conformed(Volume(cube.data, to_mri @ cube.affine), centred_frame(cube)))
    paths = write_head_model(tmp_path / "s", model, to_mri, t1)
    # As FreeSurfer does it: from surface RAS to the voxels of the stated volume, and from those to the scanner.
    points, _, stated = nibabel.freesurfer.read_geometry(paths["inner_skull"], read_metadata=True)
    axes = np.transpose([stated[name] for name in ("xras", "yras", "zras")]) * stated["voxelsize"]
    voxels = apply_affine(np.linalg.inv(nibabel.load(t1).header.get_vox2ras_tkr()), points)
    in_scanner = (voxels - stated["volume"] / 2) @ axes.T + stated["cras"]
    assert in_scanner == pytest.approx(1e3 * model.inner_skull.surface.points, abs=1e-3) and stated["valid"][0] == "1"
    assert len(mne.make_bem_model("s", ico=3, subjects_dir=tmp_path, verbose="error")) == 3
    assert mne.get_head_surf("s", "head", tmp_path, verbose="error")["rr"] == pytest.approx(
        apply_affine(to_mri, model.scalp.surface.points), abs=1e-6
    )
    assert mne.io.read_fiducials(paths["fiducials"])[0][1]["r"] == pytest.approx(
        apply_affine(to_mri, model.fiducials[1]), abs=1e-6
    )
    assert foreign_head_model(tmp_path / "s") is None
    mne.write_surface(paths["outer_skull"], skull, template.inner_skull.triangles, overwrite=True, verbose="error")
    assert foreign_head_model(tmp_path / "s") == paths["outer_skull"]


@pytest.mark.parametrize(
    ("radius", "voxel"), [(0, 0.005), (0.03, 0.005), (0.085, 0.012), pytest.param(0.09, 0.007, marks=pytest.mark.slow)]
)
def test_a_ball_has_no_skull(radius, voxel):
    grid = Volume(np.empty((40, 40, 40)), np.diag([voxel, voxel, voxel, 1]))
    ball = np.clip((radius - np.linalg.norm(grid.points() - 20 * voxel, axis=-1)) / (2 * voxel), 0, 1)
    with pytest.raises(NoFit):
        fit_head(HeadImage.of(Volume(ball, grid.affine)), fsaverage())
