"""Scans of the adult head, and their judgement against the truth. The benchmarks use it too."""

from copy import copy
from dataclasses import dataclass, replace

import nibabel
import numpy as np
from scipy import ndimage, special

from ulfd.model.poses import as_poses
from ulfd.signal.shots import assemble
from ulfd_sim.anatomy import SOFTNESS, STEP, Anatomy
from ulfd_sim.scan_file import in_order, recorded
from ulfd_sim.scene import Scene
from ulfd_sim.settings import Jump, Motion, Phantom, SimulatorSettings
from ulfd_sim.sources import ContinuousSignal
from ulfd_sim.true_image import true_image

ADULT = Phantom(shape="adult", falloff=0.14)
# In the array frame, for a head at rest.
EARS = -0.05


@dataclass(frozen=True)
class Altered(Scene):
    """A scene whose head is `own`, in place of the phantom's anatomy."""

    own: Anatomy | None = None

    @property
    def anatomy(self):
        return self.own


def grid_of(anatomy):
    """The positions (X, Y, Z, 3) of its voxels, in the head's own frame."""
    return anatomy.corner + STEP * np.moveaxis(np.indices(anatomy.densities.shape[:3], np.float32), 0, -1)


def soft_inside(depth):
    """The share of a voxel that lies inside a surface, from its depth below that, with an anatomy's soft edges."""
    return special.ndtr(depth / SOFTNESS).astype(np.float32)


class Sitting:
    """One head under one plan. Its signal is worked out once, for any number of scans."""

    def __init__(self, scene, steps, navigator_every=15):
        self.scene, self._fired = scene, in_order(steps, 16, navigator_every, scene.field_cycles)
        self._signal = ContinuousSignal(scene, on_grid=True)

    def moving(self, motion):
        """The same sitting with another motion, which must not reach further than this one's.

        Only the shots in new poses are worked out, and a seed gives the same noise as before.
        """
        other = copy(self)
        other._signal = copy(self._signal)
        other.scene = other._signal.scene = copy(self.scene)
        object.__setattr__(other.scene, "motion", motion)
        return other

    def shots(self, snr, seed=0, room=None):
        """With a `room`, the scanner stands in the laboratory."""
        settings = SimulatorSettings(snr=snr, seed=seed, flaws=self.scene.flaws)
        settings = settings.changed({"scanner": "laboratory", "room": room}) if room else settings
        shots, poses = recorded(self._signal, settings, self._fired)
        self.poses = [pose for pose, shot in zip(poses, shots, strict=True) if shot.kind == "line"]
        return shots

    def scan(self, snr, seed=0, room=None):
        scene, shots = self.scene, self.shots(snr, seed, room)
        scan = assemble(shots, scene.array.names, scene.matrix, scene.voxel_size, scene.stated_sequence, {})
        if scene.sequence.echoes == 1:
            return scan
        later = np.array([shot.later for shot in shots if shot.kind == "line"]).swapaxes(0, 1)
        return replace(scan, later=later / np.float32(scan.unit), delays=scene.sequence.echo_delays)

    def track_errors(self, track, shown_at=0):
        """Of each line: in mm at the head's centre, and in degrees."""
        truth = np.array([pose.matrix(self.scene.phantom) for pose in self.poses])
        truth = truth @ np.linalg.inv(truth[shown_at])
        errors = as_poses(track.transforms @ np.linalg.inv(truth), np.array(self.scene.phantom.centre))
        return np.linalg.norm(errors[:, :3], axis=1) * 1e3, np.degrees(np.linalg.norm(errors[:, 3:], axis=1))


class Comparison:
    """An image, scaled to fit, beside the truth on its voxels. `head` is the head above the ears.

    Another image may stand in for the truth, as the `reference`.
    """

    def __init__(self, scene, volume, pose=None, reference=None):
        self.affine, shape = volume.affine, volume.data.shape
        self.points = nibabel.affines.apply_affine(volume.affine, np.moveaxis(np.indices(shape), 0, -1))
        if reference:
            self.truth = self.resampled(reference, self.points)
        else:
            self.truth = true_image(scene, self.points.reshape(-1, 3), pose).reshape(shape)
        self.head = ndimage.binary_fill_holes(self.truth > 0.1 * self.truth.max()) & (self.points[..., 2] > EARS)
        self.scale = self.truth[self.head].sum() / volume.data[self.head].sum(dtype=float)
        self.image = volume.data * self.scale

    @staticmethod
    def resampled(volume, points):
        places = nibabel.affines.apply_affine(np.linalg.inv(volume.affine), points)
        return ndimage.map_coordinates(volume.data, np.moveaxis(places, -1, 0))

    @property
    def brain(self):
        return self.head & (
            ndimage.distance_transform_edt(self.truth > 0.1 * self.truth.max()) * self.affine[0, 0] > 0.016
        )

    @property
    def error(self):
        """In percent."""
        return 100 * np.linalg.norm((self.image - self.truth)[self.head]) / np.linalg.norm(self.truth[self.head])

    def landmark_errors(self):
        """In mm: the shift that best lays the truth on the image, in each octant of the head and at its middle."""
        middle = self.points[self.head].mean(axis=0)
        octants = (self.points > middle) @ [1, 2, 4]
        regions = [octants == octant for octant in range(8)] + [np.linalg.norm(self.points - middle, axis=-1) < 0.04]
        waves = np.meshgrid(*map(np.fft.fftfreq, self.truth.shape), indexing="ij")
        slopes = np.fft.ifftn(2j * np.pi * np.array(waves) * np.fft.fftn(self.truth), axes=(1, 2, 3)).real
        slopes = np.moveaxis(slopes, 0, -1) @ np.linalg.inv(self.affine[:3, :3])
        shifts = []
        for region in regions:
            here = region & self.head
            shading = self.truth[here, None] * np.column_stack([np.ones(here.sum()), self.points[here] - middle])
            shifts.append(np.linalg.lstsq(np.hstack([slopes[here], shading]), self.image[here], rcond=None)[0][:3])
        return np.linalg.norm(shifts, axis=1) * 1e3


def excursion(first, end, shift, deg, steps=1):
    """The head leaves its place at the shot `first`, and is back at the shot `end`, in so many `steps` each way."""
    part = {"shift": np.divide(shift, steps), "deg": np.divide(deg, steps)}
    away, back = ({key: tuple(sign * value) for key, value in part.items()} for sign in (1, -1))
    jumps = [(Jump(at=first + step, **away), Jump(at=end - step, **back)) for step in range(steps)]
    return Motion(jumps=sum(jumps, ()))


def movable_ball(folder, radius, centre):
    """Only a volume can move. The simulator lays its top where a head's crown would be."""
    distances = 0.002 * np.linalg.norm(np.indices((56, 56, 56)) - 27.5, axis=0)
    file = folder / f"ball-{radius}.nii"
    nibabel.save(nibabel.Nifti1Image(np.clip((radius - distances) / 0.002 + 0.5, 0, 1), np.diag([2, 2, 2, 1])), file)
    return Phantom(shape="volume", file=file, centre=tuple(centre - np.array([0, 0.012, 0.092 - radius])))


def centre_of(volume):
    """Of the object's bright part, in metres. Far from the middle noise can be as bright, so that is left out."""
    points = nibabel.affines.apply_affine(volume.affine, np.moveaxis(np.indices(volume.data.shape), 0, -1))
    smooth = ndimage.gaussian_filter(volume.data, 1) * (np.linalg.norm(points, axis=-1) < 0.075)
    weights = np.maximum(smooth - 0.5 * smooth.max(), 0)
    return np.average(points.reshape(-1, 3), axis=0, weights=weights.ravel())


def reference_error(volume, truth):
    """The image's error as a density, in percent, against the NIfTI `truth` of 6 mm voxels."""
    padded = np.pad(truth.get_fdata(), 8)
    x, y, z = (np.cos(np.pi * np.clip(np.fft.fftfreq(n) * 6 / 2.5, -0.5, 0.5)) ** 2 for n in padded.shape)
    blurred = np.fft.ifftn(np.fft.fftn(padded) * x[:, None, None] * y[:, None] * z).real
    points = nibabel.affines.apply_affine(volume.affine, np.indices(volume.data.shape).reshape(3, -1).T)
    wanted = ndimage.map_coordinates(
        blurred, nibabel.affines.apply_affine(np.linalg.inv(truth.affine), 1e3 * points).T + 8
    )
    head = (wanted > 0.1 * wanted.max()) & (points[:, 2] > EARS)
    image, wanted = volume.data.ravel()[head].astype(float), wanted[head]
    return 100 * np.sqrt(1 - (image @ wanted) ** 2 / (image @ image) / (wanted @ wanted))
