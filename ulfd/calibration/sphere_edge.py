"""A spherical phantom of known radius fixes scale and shear by its edge.

The fit of the geometry uses only what the magnetisation cannot explain, and this module uses only the
magnetisation. Their errors are therefore independent, and they combine by a Kalman update.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage, special

from ulfd.fit.result import Fit
from ulfd.model import allowances
from ulfd.model.harmonics import sphere_directions
from ulfd.model.mapping import Mapping
from ulfd.model.polynomial import monomials
from ulfd.model.scanner import Scanner
from ulfd.signal.fourier import cycles, to_image, to_kspace, voxel_grid
from ulfd.triangular import from_lower

_RENDER_STEP = 0.003
_BLUR = 0.0022
# What each term of a bulge adds to the mean radius.
MEAN_RADIUS = np.array([1, 0, 0, 1, 0, 1]) / 3


@dataclass(frozen=True)
class Edge:
    """The surface of a nearly spherical object: |r − centre| = radius + Σ bulge_ij n_i n_j, with n the unit normal.

    bulge:  (6,), in metres, in the order of the second-degree `monomials`. `covariance` is its covariance
    misfit: the share of the image's amplitude that a smoothly filled sphere does not explain
    """

    centre: np.ndarray
    radius: float
    bulge: np.ndarray
    covariance: np.ndarray
    misfit: float

    @property
    def seen_radius(self) -> float:
        """The object's mean radius under the fitted mapping, in metres."""
        return self.radius + float(MEAN_RADIUS @ self.bulge)


def measure_edge(fit: Fit, radius: float) -> Edge:
    """Fit a smooth complex density times a slightly deformed sphere to the magnetisation."""
    model, mapping, scan = fit.model, fit.slices.encoding.mapping, fit.problem.scan
    band = model.band(margin=1, flat=0.8)
    image = fit.slices.magnetisation(band)
    sensitivity = fit.slices.volume([s.norm for s in fit.slices.fits])
    noise = np.divide(1, sensitivity, out=np.zeros(model.shape), where=sensitivity > 0)
    # Filtering spreads the noise of deep voxels into their neighbours.
    weights = (sensitivity > 0) / np.sqrt(ndimage.uniform_filter(noise**2, 3) + 1e-6 * noise.max() ** 2)

    render = _Renderer(mapping, scan.matrix, model.shape, band)
    centre = mapping.to_array(model.body_voxels).mean(axis=0)
    phase = _smooth_phase(image * model.body, mapping.to_array(model.voxels.reshape(-1, 3)), centre, radius)
    near = np.linalg.norm(render.points - centre, axis=1) < 1.25 * radius + 0.01
    points = render.points[near]
    terms = monomials((points - centre) / radius, 3)
    density_terms = (terms * np.exp(1j * terms[:, 1:10] @ phase)[:, None]).astype(np.complex64)
    target, bulge = (image * weights).ravel(), np.zeros(6)
    for _ in range(12):
        distance = np.linalg.norm(points - centre, axis=1) + 1e-9
        shapes = monomials((points - centre) / distance[:, None], 2)[:, 1:]
        outside = (distance - radius - shapes[:, 3:] @ bulge) / _BLUR
        peak = np.exp(-(outside**2) / 2) / np.sqrt(2 * np.pi)
        filled = special.ndtr(-outside) - _BLUR / np.maximum(distance, radius / 2) * peak
        # Blurring a phase ramp together with the edge leaves a term in quadrature.
        phase_slope = (terms[:, 1:4] @ phase[:3] + 2 * terms[:, 4:10] @ phase[3:]) / np.maximum(distance, radius / 2)
        filled = filled - 1j * _BLUR * phase_slope * peak
        basis, triangle = np.linalg.qr(render(near, density_terms * filled[:, None]) * weights.reshape(-1, 1))
        explained = basis.conj().T @ target
        density = density_terms @ np.linalg.solve(triangle, explained)
        slopes = render(near, shapes * (density * peak / _BLUR)[:, None]) * weights.reshape(-1, 1)
        slopes -= basis @ (basis.conj().T @ slopes)
        estimator = np.linalg.solve((slopes.conj().T @ slopes).real, slopes.conj().T)
        residual = target - basis @ explained
        step = (estimator @ residual).real
        step *= min(1, 0.008 / np.abs(step).max())
        centre, bulge = centre + step[:3], bulge + step[3:]
        if np.abs(step).max() < 0.05e-3:
            break

    # Follow the estimator back to the data, whose noise is white.
    response = to_image(to_kspace(estimator[3:].conj().reshape(-1, *model.shape) * weights) * band) * noise
    response = response.reshape(len(response), model.shape[0], -1).astype(np.complex64)
    covariance, random, draws = allowances.SPHERE_RADIUS**2 * np.eye(6), np.random.default_rng(0), []
    for one in fit.slices.fits:
        through = linalg.cho_solve((one.factor, True), response[:, one.index, one.support].T)
        normal = (one.unit.conj().T @ one.unit) * from_lower(one.gram)
        covariance += (through.conj().T @ normal @ through).real / 2
        white = (random.normal(size=(*one.residual.shape, 2)) @ [1, 1j] / np.sqrt(2)).astype(np.complex64)
        seen = np.sum(one.unit.conj() * (white @ one.waves.conj().T), axis=0)
        draws.append(linalg.cho_solve((one.factor, True), seen) / one.norm)
    noise_energy = np.sum(np.abs(to_image(to_kspace(fit.slices.volume(draws)) * band) * weights) ** 2)
    excess = max(np.sum(np.abs(residual) ** 2) - 1.3 * noise_energy, 0)
    return Edge(centre, radius, bulge, covariance, float(np.sqrt(excess) / np.linalg.norm(target)))


def bulge_of_fit(edge: Edge, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The edge's bulge (6,) under the fit's final values, and its derivative (6, values) by them.

    The edge itself was measured before the fit's last step.
    """
    normals, seen_with = sphere_directions(200), fit.slices.encoding.mapping
    q = seen_with.to_voxel(edge.centre + edge.radius * normals)
    to_bulge = np.linalg.pinv(monomials(normals, 2)[:, 1:])[3:]
    last_step = fit.encoding.mapping.to_array(q) - seen_with.to_array(q)
    bulge = edge.bulge + to_bulge @ np.sum(normals * last_step, axis=1)
    return bulge, to_bulge @ np.einsum("ni,nip->np", normals, fit.tangents(q))


def constrain_to_sphere(edge: Edge, fit: Fit, covariance: np.ndarray) -> tuple[Scanner, np.ndarray, float]:
    """Correct a fit by the knowledge that its object is a perfect sphere of the edge's radius.

    It returns the corrected scanner, the new `covariance` of the fit's values, and the χ² of the correction, which has
    six degrees of freedom.
    """
    bulge, effect = bulge_of_fit(edge, fit)
    spread = effect @ covariance @ effect.T + edge.covariance
    # Only fitted values can move, so the gain comes from their own errors, and the covariance needs its general form.
    fitted = fit.posterior.covariance
    gain = np.linalg.solve(effect @ fitted @ effect.T + edge.covariance, effect @ fitted).T
    kept = np.eye(len(gain)) - gain @ effect
    covariance = kept @ covariance @ kept.T + gain @ edge.covariance @ gain.T
    return fit.stepped(-gain @ bulge).scanner, covariance, float(bulge @ np.linalg.solve(spread, bulge))


class _Renderer:
    """Takes a blurred object on a fine grid to its image through the band, with the blur undone."""

    def __init__(self, mapping: Mapping, matrix: tuple[int, ...], shape: tuple[int, ...], band: np.ndarray) -> None:
        centre = np.array([matrix], float) // 2
        field_of_view = mapping.voxel_size(centre[0]) * matrix
        self._fine = tuple(np.minimum(np.ceil(field_of_view / _RENDER_STEP), 96).astype(int))
        self.points = mapping.to_array(voxel_grid(matrix, self._fine).reshape(-1, 3))
        self._transforms = [
            np.exp(-2j * np.pi * np.outer(cycles(size), cycles(fine)) / fine).astype(np.complex64) / fine
            for size, fine in zip(shape, self._fine, strict=True)
        ]
        k = np.stack(np.meshgrid(*map(cycles, shape), indexing="ij"), axis=-1) / matrix
        wavenumber = 2 * np.pi * np.linalg.norm(k @ np.linalg.inv(mapping.jacobian(centre)[0]), axis=-1)
        self._filter = band * np.exp(np.minimum((wavenumber * _BLUR) ** 2 / 2, 10))

    def __call__(self, where: np.ndarray, columns: np.ndarray) -> np.ndarray:
        volumes = np.zeros((len(self.points), columns.shape[1]), np.complex64)
        volumes[where] = columns
        first, second, third = self._transforms
        spectra = (first @ volumes.reshape(self._fine[0], -1)).reshape(len(first), self._fine[1], -1)
        spectra = third @ (second @ spectra).reshape(len(first), len(second), self._fine[2], -1)
        return to_image(np.moveaxis(spectra, -1, 0) * self._filter).reshape(columns.shape[1], -1).T


def _smooth_phase(image: np.ndarray, points: np.ndarray, centre: np.ndarray, radius: float) -> np.ndarray:
    """A quadratic fitted to the phase steps between neighbours, which need no unwrapping."""
    terms = monomials((points - centre) / radius, 2)[:, 1:].reshape(*image.shape, -1)
    rows, steps = [], []
    for axis in range(3):
        product = (np.delete(image, 0, axis) * np.delete(image, -1, axis).conj()).ravel()
        weight = np.sqrt(np.abs(product))
        rows.append((np.diff(terms, axis=axis).reshape(len(product), -1) * weight[:, None])[weight > 0])
        steps.append((np.angle(product) * weight)[weight > 0])
    return np.linalg.lstsq(np.vstack(rows), np.concatenate(steps), rcond=None)[0]
