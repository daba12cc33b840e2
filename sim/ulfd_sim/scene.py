"""What the simulated scanner really is: where its voxels lie, and what lies in its helmet."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, BaseModel, ConfigDict, Field
from scipy.spatial.transform import Rotation

from ulfd.calibration.mapping import Mapping
from ulfd.imaging.fourier import hann, to_image, voxel_grid
from ulfd.imaging.scan import Scan, Shape, average_lines
from ulfd.sensors.array import SensorArray
from ulfd.units import Length
from ulfd_sim import phantoms
from ulfd_sim.signal import signal_integral

Point = tuple[Length, Length, Length]
Triple = tuple[float, float, float]


def _not_zero(direction: Triple) -> Triple:
    if not any(direction):
        raise ValueError("a direction cannot be zero")
    return direction


class Settings(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class TrueGeometry(Settings):
    """The real mapping, relative to the sequence's nominal voxels. The defaults are the reference scene."""

    centre: Point = (0.001, 0.008, -0.009)
    rotation_deg: Triple = (6.0, -5.0, 6.0)
    scale: tuple[
        Annotated[float, Field(ge=0.5, le=2)],
        Annotated[float, Field(ge=0.5, le=2)],
        Annotated[float, Field(ge=0.5, le=2)],
    ] = (1.0, 1.0, 1.0)
    shear: float = Field(0.0, ge=-0.5, le=0.5)
    left_handed: bool = False
    distortion: float = Field(0.0, ge=0, le=0.3)
    b0_direction: Annotated[Triple, AfterValidator(_not_zero)] = (0.0, 0.0, 1.0)

    def mapping(self, matrix: Shape, voxel_size: Triple) -> Mapping:
        sides = np.array(voxel_size) * self.scale * [1, 1, -1 if self.left_handed else 1]
        skew = np.eye(3) + self.shear * np.eye(3, k=1)
        axes = Rotation.from_rotvec(self.rotation_deg, degrees=True).as_matrix() @ skew * sides
        affine = Mapping.affine(axes, self.centre - axes @ (np.array(matrix) // 2))
        if not self.distortion:
            return affine
        ideal = voxel_grid(matrix, (4, 4, 4)).reshape(-1, 3)
        # Concomitant fields, when each gradient reaches `distortion` · B0 over half the field of view.
        x, y, z = ((ideal - np.array(matrix) // 2) / np.array(matrix) * 2).T
        shift = self.distortion * np.c_[z**2 / 2, z**2 / 2, (x**2 + y**2) / 8] * np.array(matrix) / 2
        return Mapping.through("inverse-quadratic", ideal + shift, affine.to_array(ideal))


class Phantom(Settings):
    shape: Literal["sphere", "head", "none"] = "sphere"
    centre: Point = (0.0, 0.010, -0.010)
    radius: Length = Field(0.085, ge=0.005, le=0.15)
    rotation_deg: Triple = (0.0, 0.0, 0.0)
    variant: int = Field(0, ge=0)
    inhomogeneity: float = Field(0.0, ge=0, lt=1)
    phase_deg: float = 0.0

    def parts(self) -> list[phantoms.Ellipsoid]:
        centre = np.array(self.centre)
        if self.shape == "head":
            rotation = Rotation.from_rotvec(self.rotation_deg, degrees=True)
            return phantoms.head(centre, self.radius, rotation, self.variant)
        return phantoms.sphere(centre, self.radius) if self.shape == "sphere" else []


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
        return self.geometry.mapping(self.matrix, self.voxel_size)

    @property
    def b0(self) -> np.ndarray:
        return np.array(self.geometry.b0_direction) / np.linalg.norm(self.geometry.b0_direction)

    @cached_property
    def kspace(self) -> np.ndarray:
        """(C, *matrix), noiseless."""
        return self.signal(self.matrix)

    def signal(self, shape: Shape, read_oversampling: int = 1) -> np.ndarray:
        parts = self.phantom.parts()
        return signal_integral(
            self.array, self.b0, parts, self.magnetisation, self.mapping, self.matrix, shape, read_oversampling
        )

    def magnetisation(self, points: np.ndarray) -> np.ndarray:
        """Polarisation that falls from the phantom's top to its bottom, and a quadratic phase."""
        height = (points[:, 2] - self.phantom.centre[2]) / self.phantom.radius
        strength = (1 - self.phantom.inhomogeneity) ** ((1 - height) / 2)
        half_view = np.mean(np.array(self.matrix) * self.voxel_size) / 2
        distance = np.linalg.norm(points - self.geometry.centre, axis=1) / half_view
        return strength * np.exp(1j * np.radians(self.phantom.phase_deg) * distance**2)

    def noise_deviation(self, snr: float, kspace: np.ndarray | None = None) -> np.ndarray:
        """(C,): the noise per k-space sample that gives the paper's SNR in a full scan, per kind of coil."""
        inside = self.phantom.parts()[0].contains(self.mapping.to_array(voxel_grid(self.matrix).reshape(-1, 3)))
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
        points = self.phantom.parts()[0].sample()
        return self.mapping.to_voxel(points), points

    def errors(self, mapping: Mapping) -> np.ndarray:
        """(2000, 3): how far `mapping` misplaces the probes."""
        q, r = self.probes
        return mapping.to_array(q) - r


def complex_noise(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Circular Gaussian noise of unit variance."""
    return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)
