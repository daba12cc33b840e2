"""A rigid body of known magnetisation: a head as its scan showed it, or a ball to compare it with."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft, ndimage
from scipy.spatial import KDTree

from ulfd.calibration.result import Calibration
from ulfd.errors import InputError
from ulfd.fit.problem import Problem
from ulfd.model.encoding import Encoding
from ulfd.model.harmonics import sphere_directions
from ulfd.model.image_encoding import Domain
from ulfd.model.polynomial import monomials
from ulfd.model.poses import HEAD_RADIUS, PolarisingField
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.sensors.array import SensorArray
from ulfd.sensors.interior import is_surrounded

# Tissue is where the image, smoothed over so many metres, has this share of the object's typical density. Its edges
# ring into the next voxel, which is kept too. The air beyond holds only noise.
_SMOOTHING, _TISSUE = 0.005, 0.12
# In metres: about the spacing of a thinned body's points.
_THINNED = 0.008
# In metres: the brain lies at least this deep, under the scalp and the skull.
_SCALP_AND_SKULL = 0.01
# In metres: no tissue comes closer to a coil than this.
_WALL = 0.006
# The degree of each of a body's `terms`.
DEGREES = np.repeat([0, 1, 2, 3], [1, 3, 6, 10])


@dataclass(frozen=True)
class Body:
    """Magnetisation at N points of the array frame.

    points:     (N, 3), in metres
    contents:   (N,), the complex magnetisation at each point times the volume that it stands for
    polarising: the shape of the polarising field, and the pivot about which the body's poses turn
    noise:      (N,), the contents of an image of pure noise that was made in the same way, if the body is an image
    thinned:    the same body on a coarser lattice, which gives nearly the same central lines far sooner
    """

    points: np.ndarray
    contents: np.ndarray
    polarising: PolarisingField
    noise: np.ndarray | None = None
    thinned: "Body | None" = None

    def pooled(self, side: float) -> Self:
        """The body with far fewer points: one for each cube of this `side`, at the centroid of what that holds."""
        cube = np.unique(np.floor(self.points / side) @ [1, 1e3, 1e6], return_inverse=True)[1]
        weights = np.abs(self.contents) + 1e-300
        points = np.column_stack([np.bincount(cube, weights * x) / np.bincount(cube, weights) for x in self.points.T])

        def summed(values: np.ndarray) -> np.ndarray:
            return np.bincount(cube, values.real) + 1j * np.bincount(cube, values.imag)

        noise = None if self.noise is None else summed(self.noise)
        return replace(self, points=points, contents=summed(self.contents), noise=noise, thinned=None)

    def terms(self, points: np.ndarray) -> np.ndarray:
        """The terms (N, 20) of a cubic at these `points`, about the body's pivot and in head radii."""
        return monomials((points - self.polarising.pivot) / HEAD_RADIUS, 3)

    def clear_of(self, array: SensorArray, pose: np.ndarray) -> Self:
        """The body without the points that this `pose` would put into the dewar's wall, which are only noise."""
        return self.take(array.clearance(self.polarising.moved(self.points, pose)) > _WALL)

    def gaps(self, array: SensorArray, pose: np.ndarray) -> np.ndarray:
        """How far (C,) the middle of each coil is from the body's tissue at this `pose`, in metres."""
        sizes = np.abs(self.contents)
        tissue = self.points[sizes > np.average(sizes, weights=sizes) / 3]
        return np.asarray(KDTree(self.polarising.moved(tissue, pose)).query(array.positions)[0])

    def take(self, chosen: np.ndarray) -> Self:
        """The body with only the points that a mask chooses."""
        noise = None if self.noise is None else self.noise[chosen]
        return replace(self, points=self.points[chosen], contents=self.contents[chosen], noise=noise, thinned=None)

    @classmethod
    def ball(cls, centre: np.ndarray, radius: float, spacing: float) -> Self:
        """An evenly filled ball, with points this far apart."""
        axis = np.arange(-np.ceil(radius / spacing) - 1, radius / spacing + 2) * spacing
        arms = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
        filled = np.clip((radius - np.linalg.norm(arms, axis=1)) / spacing + 0.5, 0, 1)
        return cls(centre + arms, filled + 0j, PolarisingField(centre)).take(filled > 0)


@dataclass(frozen=True)
class ImagedHead:
    """All that locating a head needs of the scan that imaged it.

    body:        the head as the image shows it. Its contents give signals in the units of the scan's file
    brain:       (M, 3), points around the brain, where the errors of a pose are judged
    calibration: the one that the image was made with
    encoding:    the scanner under that scan's sequence, with the relaxation that the scan showed
    problem:     that scan with its noise, cut down to one line and its navigators
    detail:      the highest spatial frequency that the scan reached along every axis, in cycles per metre
    scatter:     (2,), the deviations of a shot's strength and of its phase
    navigated:   (N, 6), the head's pose at each of the scan's navigators
    """

    body: Body
    brain: np.ndarray
    calibration: Calibration
    encoding: Encoding
    problem: Problem
    detail: float
    scatter: np.ndarray
    navigated: np.ndarray

    @classmethod
    def of(cls, result: Reconstruction, calibration: Calibration, source: str = "the head's scan") -> Self:
        """Take the head from its reconstruction under this `calibration`. Errors name the scan as `source`."""
        fit, noise = result.solved_fit
        model, scan, domain = fit.model, fit.scan, fit.model.domain
        sides = model.encoding.mapping.voxel_size(scan.centre)
        deep = domain.positions[ndimage.distance_transform_edt(domain.body, sides) > _SCALP_AND_SKULL]
        deep = deep[is_surrounded(fit.problem.array, deep)]
        if not len(deep):
            raise InputError(f"{source} shows no head. Give the scan from which the subject's image was made.")
        places = scan.navigators.places if scan.navigators else np.zeros(0, int)
        return cls(
            _body(np.array([fit.image, noise]), domain, model.density_unit, sides, fit.head.polarising),
            deep[np.unique(np.argmax(deep @ sphere_directions(96).T, axis=0))],
            calibration,
            model.encoding.with_state(decay=fit.state.decay, line_factors=None, poses=None),
            replace(fit.problem, scan=scan.take_lines(np.arange(1))),
            float(np.min(scan.reach / (sides * scan.matrix))),
            fit.scatter,
            fit.track[np.minimum(places, len(fit.track) - 1)],
        )


def _body(images: np.ndarray, domain: Domain, unit: float, sides: np.ndarray, polarising: PolarisingField) -> Body:
    """The body in an image and its noise, `images` (2, *box), whose voxels have these `sides` (3,) at the centre."""
    is_tissue = np.abs(ndimage.gaussian_filter(images[0], _SMOOTHING / sides)) > _TISSUE
    kept = ndimage.binary_dilation(is_tissue) & domain.support
    contents = images * (domain.volumes * kept * unit)
    whole = Body(domain.positions[kept], contents[0][kept], polarising, contents[1][kept])
    strides = np.maximum(np.floor(1.15 * _THINNED / sides), 1).astype(int)
    if strides.max() == 1:
        return whole
    # Pooling into cubes would give a round head false corners, and so false slopes with a turn. A filter does not.
    spectra = fft.fftn(contents, axes=(1, 2, 3))
    for axis, (size, stride) in enumerate(zip(domain.shape, strides, strict=True)):
        nyquists = 2 * stride * np.abs(fft.fftfreq(size)) * (stride > 1)
        spectra *= np.cos(np.pi * np.clip(nyquists - 0.75, 0, 0.5)).reshape(-1, *[1] * (2 - axis)) ** 2
    nodes = tuple(slice(None, None, stride) for stride in strides)
    near = (ndimage.binary_dilation(kept) & domain.inside)[nodes]
    thin, noise = (each[nodes][near] * strides.prod() for each in fft.ifftn(spectra, axes=(1, 2, 3)))
    return replace(whole, thinned=Body(domain.positions[nodes][near], thin, polarising, noise))
