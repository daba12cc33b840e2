"""What the simulated scanner really is: where its voxels lie, and what lies in its helmet."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ulfd.encoding.mapping import Mapping
from ulfd.errors import InputError
from ulfd.formats.results.calibration_file import mapping_document
from ulfd.imaging.fourier import hann, to_image, voxel_grid
from ulfd.imaging.scan import Scan, Shape, average_lines
from ulfd.sensors.array import SensorArray
from ulfd_sim import phantoms
from ulfd_sim.settings import Phantom, Triple, TrueGeometry
from ulfd_sim.signal import signal_integral


def true_mapping(geometry: TrueGeometry, matrix: Shape, voxel_size: Triple) -> Mapping:
    sides = np.array(voxel_size) * geometry.scale * [1, 1, -1 if geometry.left_handed else 1]
    skew = np.eye(3) + geometry.shear * np.eye(3, k=1)
    axes = Rotation.from_rotvec(geometry.rotation_deg, degrees=True).as_matrix() @ skew * sides
    affine = Mapping.affine(axes, geometry.centre - axes @ (np.array(matrix) // 2))
    if not geometry.distortion:
        return affine
    ideal = voxel_grid(matrix, (4, 4, 4)).reshape(-1, 3)
    # Concomitant fields, when each gradient reaches `distortion` · B0 over half the field of view.
    x, y, z = ((ideal - np.array(matrix) // 2) / np.array(matrix) * 2).T
    shift = geometry.distortion * np.c_[z**2 / 2, z**2 / 2, (x**2 + y**2) / 8] * np.array(matrix) / 2
    return Mapping.through("inverse-quadratic", ideal + shift, affine.to_array(ideal))


@dataclass(frozen=True)
class Scene:
    """One phantom in one scanner under one sequence."""

    array: SensorArray
    geometry: TrueGeometry = TrueGeometry()  # noqa: RUF009 (frozen)
    phantom: Phantom = Phantom()  # noqa: RUF009
    matrix: Shape = (48, 48, 48)
    voxel_size: Triple = (0.004, 0.004, 0.004)

    @cached_property
    def mapping(self) -> Mapping:
        return true_mapping(self.geometry, self.matrix, self.voxel_size)

    @cached_property
    def parts(self) -> list[phantoms.Ellipsoid]:
        phantom, centre = self.phantom, np.array(self.phantom.centre)
        if phantom.shape == "head":
            return phantoms.head(
                centre, phantom.radius, Rotation.from_rotvec(phantom.rotation_deg, degrees=True), phantom.variant
            )
        return phantoms.sphere(centre, phantom.radius) if phantom.shape == "sphere" else []

    def check_clearance(self) -> None:
        if self.parts and (gap := self.array.clearance(self.parts[0].sample()).min()) < 0.005:
            raise InputError(f"the phantom comes within {gap * 1e3:.1f} mm of a coil. Move it, or make it smaller.")

    @property
    def b0(self) -> np.ndarray:
        return np.array(self.geometry.b0_direction) / np.linalg.norm(self.geometry.b0_direction)

    @cached_property
    def kspace(self) -> np.ndarray:
        """(C, *matrix), noiseless."""
        return self.signal(self.matrix)

    def signal(self, shape: Shape, read_oversampling: int = 1) -> np.ndarray:
        return signal_integral(
            self.array, self.b0, self.parts, self.magnetisation, self.mapping, self.matrix, shape, read_oversampling
        )

    def magnetisation(self, points: np.ndarray) -> np.ndarray:
        """Polarisation that falls from the phantom's top to its bottom, and a quadratic phase."""
        height = (points[:, 2] - self.phantom.centre[2]) / self.phantom.radius
        strength = (1 - self.phantom.inhomogeneity) ** ((1 - height) / 2)
        half_view = np.mean(np.array(self.matrix) * self.voxel_size) / 2
        distance = np.linalg.norm(points - self.geometry.centre, axis=1) / half_view
        return strength * np.exp(1j * np.radians(self.phantom.phase_deg) * distance**2)

    def noise_deviation(self, snr: float, kspace: np.ndarray | None = None) -> np.ndarray:
        """(C,): the noise per k-space sample that gives the paper's SNR in a full scan, per kind of coil.

        An empty helmet has the noise that it would have with the sphere in it.
        """
        if not self.parts:
            return replace(
                self, phantom=Phantom(centre=self.phantom.centre, radius=self.phantom.radius)
            ).noise_deviation(snr)
        inside = self.parts[0].contains(self.mapping.to_array(voxel_grid(self.matrix).reshape(-1, 3)))
        window = hann(self.matrix)
        kspace = self.kspace if kspace is None else kspace
        power = np.array([np.mean(np.abs(to_image(k * window).ravel()[inside].astype(complex)) ** 2) for k in kspace])
        deviation = np.empty(len(power))
        for group in self.array.coil_groups:
            deviation[group] = np.sqrt(power[group].mean() / np.mean(window**2)) / snr
        return deviation

    @cached_property
    def unit_snr_noise(self) -> np.ndarray:
        return self.noise_deviation(1.0)

    def scan(
        self,
        snr: float | None = None,
        seed: int = 0,
        steps: np.ndarray | None = None,
        noise_shots: int = 32,
        correlation: np.ndarray | None = None,
    ) -> Scan:
        """Acquire `steps` (every line by default), without the devices in between.

        `correlation` (C, C) shapes the noise across channels; a mean diagonal of 1 keeps the SNR.
        """
        if steps is None:
            steps = np.argwhere(np.ones(self.matrix[1:]))
        lines = np.ascontiguousarray(self.kspace[:, :, steps[:, 0], steps[:, 1]].transpose(2, 0, 1))
        noise = None
        if snr:
            shots = complex_noise(np.random.default_rng(seed), (len(lines) + noise_shots, *lines.shape[1:]))
            if correlation is not None:
                shots = np.linalg.cholesky(correlation).astype(np.complex64) @ shots
            shots *= (self.unit_snr_noise / snr).astype(np.float32)[:, None]
            lines += shots[noise_shots:]
            noise = np.hstack(list(shots[:noise_shots])) if noise_shots else None
        return Scan(self.array.names, self.matrix, *average_lines(lines, steps), self.voxel_size, noise)

    @cached_property
    def probes(self) -> tuple[np.ndarray, np.ndarray]:
        """Voxel coordinates and true positions of 2,000 points of the phantom."""
        points = self.parts[0].sample()
        return self.mapping.to_voxel(points), points

    def errors(self, mapping: Mapping) -> np.ndarray:
        """(2000, 3): how far `mapping` misplaces the probes."""
        q, r = self.probes
        return mapping.to_array(q) - r

    def truth(self) -> dict[str, Any]:
        """What a calibration should find, as JSON."""
        document = {"format": "ulfd-sim-truth", "version": 1, **mapping_document(self.mapping)}
        document |= {"b0_direction": self.b0.tolist(), "phantom": self.phantom.shape}
        if self.phantom.shape == "sphere":
            document |= {"sphere_centre_m": self.phantom.centre, "sphere_radius_m": self.phantom.radius}
        if self.phantom.shape == "head":
            document["marker_m"] = self.parts[-1].centre.tolist()
        if self.parts:
            document |= {
                "probe_voxels": self.probes[0][:400].tolist(),
                "probe_positions_m": self.probes[1][:400].tolist(),
            }
        return document


def complex_noise(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Circular Gaussian noise of unit variance."""
    return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)
