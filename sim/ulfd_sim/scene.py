"""One phantom in one scanner under one sequence: its scans, and the truth about them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from ulfd.daemon.config import SequenceSettings
from ulfd.errors import InputError
from ulfd.sensors.array import SensorArray
from ulfd.signal.averaging import average_lines
from ulfd.signal.scan import Scan, Shape
from ulfd.signal.sequence import Preparation, StatedSequence
from ulfd_sim import phantoms
from ulfd_sim.anatomy import Anatomy, adult, from_nifti
from ulfd_sim.flaws import as_received, shot_factors, true_array
from ulfd_sim.motion import AT_REST, Pose, furthest_shift, moved
from ulfd_sim.relaxation import FULL, FieldCycle, Samples
from ulfd_sim.settings import Flaws, Motion, Phantom, Physics, SimulatorSettings, Triple, TrueGeometry
from ulfd_sim.signal import EllipsoidSignal, HeadSignal, Integrand
from ulfd_sim.spins import Scanner

# Beyond this share of B0, a read gradient bends the planes of equal frequency so far that the image folds.
_STRONGEST_GRADIENT = 0.5
# Beyond this share of B0, the eddy field's mean over the encoding no longer gives the spins' phases.
_STRONGEST_EDDY_FIELD = 0.5
# From the centre of a head to its chin, in metres.
_HEAD_RADIUS = 0.16


@dataclass(frozen=True)
class Scene:
    """One object in one helmet, under the true fields of one sequence.

    `array` is the helmet as ulfd is told of it, and `flaws` say how the real one differs. The other fields are sections
    of the settings. In the shapes below, C counts channels and K counts lines. A line is addressed by its `step`: its
    index along the two phase-encoded axes. Signals are fluxes in webers, for water that the scanner's usual
    `polarising_field` magnetises to 1 A/m. The `preparations` may leave it with less, or with more.
    """

    array: SensorArray
    geometry: TrueGeometry = TrueGeometry()  # noqa: RUF009 (frozen)
    phantom: Phantom = Phantom()  # noqa: RUF009
    sequence: SequenceSettings = SequenceSettings()  # noqa: RUF009
    physics: Physics = Physics()  # noqa: RUF009
    flaws: Flaws = Flaws()  # noqa: RUF009
    motion: Motion = Motion()  # noqa: RUF009
    preparations: tuple[Preparation, ...] = ()
    polarising_field: float = SimulatorSettings().polarising_field

    @classmethod
    def of(cls, array: SensorArray, settings: SimulatorSettings, sequence: SequenceSettings | None = None) -> "Scene":
        """The scene that `settings` describe. A `sequence` takes the place of the settings' own."""
        return cls(
            array,
            settings.geometry,
            settings.phantom,
            sequence or settings.sequence,
            settings.physics_in_effect,
            settings.flaws_in_effect,
            settings.motion,
            tuple(each.stated for each in settings.preparations),
            settings.polarising_field,
        )

    @property
    def matrix(self) -> Shape:
        """The number of voxels along the read axis, step 1 and step 2."""
        return self.sequence.matrix

    @property
    def voxel_size(self) -> Triple:
        """The nominal sides of a voxel, in metres."""
        return self.sequence.voxel_size

    @property
    def field_cycles(self) -> list[FieldCycle]:
        """Each preparation with all its values filled in. Without any, there is one that polarises the spins fully."""
        return [FieldCycle.of(each, self.polarising_field, self.sequence.b0) for each in self.preparations] or [FULL]

    def eddy_share(self, cycle: FieldCycle) -> float:
        """The walls' eddy field after this cycle, as a multiple of the one that follows the usual polarising pulse.

        Each step of the field starts eddy currents in proportion to it. Those of the first step decay during the
        evolution. The share is rounded, because each one costs a sum over the spins.
        """
        if not self.physics.eddy_field:
            return 1.0
        left, low = float(self.scanner.decays.eddy(np.array(cycle.evolution_time))), cycle.evolution_field
        return round(((cycle.polarising_field - low) * left + low) / cycle.usual_field, 2)

    def with_eddy_share(self, share: float) -> "Scene":
        """The scene with its eddy field multiplied by `share`, and with no preparations."""
        physics = self.physics.model_copy(update={"eddy_field": self.physics.eddy_field * share})
        return self if share == 1 else replace(self, physics=physics, preparations=())

    @cached_property
    def scanner(self) -> Scanner:
        """The true fields, and the mapping between voxels and positions that follows from them."""
        return Scanner(self.geometry, self.physics, self.sequence, self.array)

    @cached_property
    def parts(self) -> list[phantoms.Ellipsoid]:
        """The ellipsoids of a `sphere` or a `head`, outermost first. Other shapes have none."""
        phantom, centre, t2 = self.phantom, np.array(self.phantom.centre), self.physics.t2 or np.inf
        if phantom.shape == "head":
            rotation = Rotation.from_rotvec(phantom.rotation_deg, degrees=True)
            return phantoms.head(centre, phantom.radius, rotation, phantom.variant, t2)
        return phantoms.sphere(centre, phantom.radius, t2) if phantom.shape == "sphere" else []

    @property
    def anatomy(self) -> Anatomy | None:
        """The head on a grid, for the shapes `adult` and `volume`; otherwise None."""
        if self.phantom.shape == "volume" and self.phantom.file:
            return from_nifti(self.phantom.file.expanduser())
        return adult() if self.phantom.shape == "adult" else None

    def _sample(self) -> np.ndarray:
        return moved(AT_REST.matrix(self.phantom), self.anatomy.sample()) if self.anatomy else self.parts[0].sample()

    def check(self) -> None:
        """Raise an `InputError` for what cannot be simulated, such as an object that touches a coil."""
        if furthest_shift(self.motion, 1) and not self.anatomy:
            raise InputError("only the phantoms `adult` and `volume` can move. Choose one, or leave `motion` out.")
        if self.phantom.shape == "none":
            return
        points = self._sample()
        if (gap := self._integrand.array.clearance(points).min()) < 0.005:
            raise InputError(f"the phantom comes within {gap * 1e3:.1f} mm of a coil. Move it, or make it smaller.")
        share = np.linalg.norm(self.scanner.magnets(points)[1], axis=0).max() / self.sequence.b0
        if self.physics.concomitant and share > _STRONGEST_GRADIENT:
            raise InputError(
                f"the read gradient reaches {share:.0%} of B0 in the phantom; at most {_STRONGEST_GRADIENT:.0%} can be "
                "simulated with concomitant fields. Raise sequence.b0 or sequence.dwell, or centre the phantom."
            )
        decays = self.scanner.decays
        eddy = self.physics.eddy_field * decays.eddy(np.array(decays.switch - decays.encoding_time))
        if (
            not (eddy := eddy * max(map(self.eddy_share, self.field_cycles)))
            <= _STRONGEST_EDDY_FIELD * self.sequence.b0
        ):
            raise InputError(
                f"the eddy field would be {eddy * 1e6:.3g} µT as the encoding begins; at most "
                f"{_STRONGEST_EDDY_FIELD:.0%} of B0 can be simulated. Lower physics.eddy_field, which is its size at "
                "the echo, or lengthen physics.eddy_times."
            )

    @property
    def b0(self) -> np.ndarray:
        """The unit vector (3,) along B0 in the array frame."""
        return self.scanner.b0_direction

    @cached_property
    def _integrand(self) -> Integrand:
        return Integrand(true_array(self.array, self.flaws), self.scanner, self.magnetisation)

    @property
    def signal(self) -> EllipsoidSignal:
        """The flux that the scene's ellipsoids send through the true coils, before crosstalk and gains."""
        return EllipsoidSignal(self._integrand, self.parts)

    @property
    def every_step(self) -> np.ndarray:
        """The steps (K, 2) of all the lines of a full scan, with the second index running fastest."""
        return np.argwhere(np.ones(self.matrix[1:]))

    @cached_property
    def head_signal(self) -> HeadSignal:
        """The flux that the scene's head sends through the true coils. It takes some seconds to set up."""
        assert self.anatomy
        rest, margin = AT_REST.matrix(self.phantom), furthest_shift(self.motion, _HEAD_RADIUS)
        return HeadSignal(self._integrand, self.anatomy, rest, margin)

    def trains(self, steps: np.ndarray, times: np.ndarray | None = None, pose: Pose = AT_REST) -> np.ndarray:
        """The noiseless signal (K, echoes, C, times) of the lines at `steps` (K, 2), with a head in `pose`.

        `times` are in seconds from each echo's centre, and default to those of the k-space samples. The spins are
        fully polarised.
        """
        if times is None:
            times = (np.arange(self.matrix[0]) - self.matrix[0] // 2) * self.sequence.dwell
        return self.prepared_trains(steps, times, pose, [FULL])[:, 0]

    def prepared_trains(
        self, steps: np.ndarray | None, times: np.ndarray, pose: Pose, field_cycles: Sequence[FieldCycle]
    ) -> np.ndarray:
        """The same as `trains` after each of the `field_cycles`, with the shape (K, cycles, echoes, C, times).

        Without `steps` it gives one navigator, which is a shot with every gradient off. The eddy field is this scene's
        own, whatever the cycles.
        """
        samples = Samples.of(times, self.sequence.echo_delays, field_cycles)
        placement = pose.matrix(self.phantom)
        if steps is None:
            lines = (
                self.head_signal.navigator(samples, placement) if self.anatomy else self.signal.navigator(samples)
            )[None]
        else:
            k = steps - np.array(self.matrix[1:]) // 2
            lines = self.head_signal.lines(k, samples, placement) if self.anatomy else self.signal.lines(k, samples)
        received = as_received(lines, self.array, self.flaws)
        return np.moveaxis(received.reshape(*lines.shape[:2], len(field_cycles), -1, len(times)), 1, 3)

    def lines(self, steps: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
        """The first echo (K, C, times) of `trains`, with the object at rest."""
        return self.trains(steps, times)[:, 0]

    def navigator(self, times: np.ndarray) -> np.ndarray:
        """The first echo (C, times) of a navigator, with the object at rest and fully polarised."""
        return self.prepared_trains(None, times, AT_REST, [FULL])[0, 0, 0]

    @cached_property
    def every_line(self) -> np.ndarray:
        """The noiseless k-space (step 1, step 2, C, read) of a full scan's first echo."""
        return self.lines(self.every_step).reshape(*self.matrix[1:], len(self.array), -1)

    def magnetisation(self, points: np.ndarray) -> np.ndarray:
        """The complex magnetisation (N,) of water at `points` (N, 3), which is 1 under a uniform polarising field.

        As the phantom's settings ask, it weakens downwards and away from the isocentre, and has a phase that grows as
        the square of the distance from the isocentre.
        """
        height = (points[:, 2] - self.phantom.centre[2]) / self.phantom.radius
        strength = (1 - self.phantom.inhomogeneity) ** ((1 - height) / 2)
        half_view = np.mean(np.array(self.matrix) * self.voxel_size) / 2
        distance = np.linalg.norm(points - self.geometry.centre, axis=1) / half_view
        if self.phantom.falloff:
            strength = strength * np.exp(-((distance * half_view / self.phantom.falloff) ** 2) / 2)
        return strength * np.exp(1j * np.radians(self.phantom.phase_deg) * distance**2)

    def noise_at_unit_snr(self, every_line: np.ndarray) -> np.ndarray:
        """The standard deviation (C,) of a k-space sample's noise at which the full scan `every_line` has an SNR of 1.

        The SNR is the paper's: the rms signal of the single channels' Hann-windowed images within the object, over
        their noise. It is taken over all the coils of one kind. An empty helmet has the noise that it would have with
        the sphere in it.
        """
        if not self.parts:
            return replace(self, phantom=Phantom(centre=self.phantom.centre, radius=self.phantom.radius)).unit_snr_noise
        voxels = np.indices(self.matrix).reshape(3, -1).T
        inside = self.parts[0].contains(self.scanner.positions(voxels, precision=2e-4)).reshape(self.matrix)
        window, inside = self._window(), fft.ifftshift(inside)
        images = (fft.ifftn(kspace * window, norm="ortho") for kspace in every_line.transpose(2, 3, 0, 1))
        return self._noise_for(np.array([np.mean(np.abs(image[inside]).astype(float) ** 2) for image in images]))

    def _window(self) -> np.ndarray:
        x, y, z = (np.cos(np.pi * (np.arange(n) - n // 2) / n).astype(np.float32) ** 2 for n in self.matrix)
        return x[:, None, None] * y[:, None] * z

    def _noise_for(self, power: np.ndarray) -> np.ndarray:
        """The noise (C,) at an SNR of 1, from the mean square (C,) of each channel's image within the object."""
        deviation, window = np.empty(len(power)), self._window()
        for group in self.array.coil_groups:
            deviation[group] = np.sqrt(power[group].mean() / np.mean(window**2))
        return deviation

    @cached_property
    def unit_snr_noise(self) -> np.ndarray:
        """The standard deviation (C,) of a k-space sample's noise at which a full scan has an SNR of 1."""
        if self.anatomy:
            return self._noise_for(self.head_signal.voxel_power(AT_REST.matrix(self.phantom)) * np.prod(self.matrix))
        return self.noise_at_unit_snr(self.every_line)

    def scan(
        self,
        snr: float | None = None,
        seed: int = 0,
        steps: np.ndarray | None = None,
        noise_shots: int = 32,
        correlation: np.ndarray | None = None,
    ) -> Scan:
        """A scan of the lines at `steps` (every line by default), with white noise alone and repeats averaged.

        The spins are fully polarised, whatever the scene's preparations.

        Without an `snr` it is noiseless. `correlation` (C, C) is the noise's covariance across channels, in units of
        its variance at that SNR; a mean diagonal of 1 keeps the SNR.
        """
        # A phantom's noise is scaled by its full scan; otherwise only the wanted lines are worked out.
        few = steps is not None and (not snr or self.anatomy is not None)
        steps = self.every_step if steps is None else steps
        lines = self.lines(steps) if few else self.every_line[steps[:, 0], steps[:, 1]]
        factors = shot_factors(self.flaws, self.sequence.larmor, len(lines), np.random.default_rng([seed, 5]))
        lines *= factors[:, None, None]
        noise = None
        if snr:
            shots = complex_noise(np.random.default_rng(seed), (len(lines) + noise_shots, *lines.shape[1:]))
            if correlation is not None:
                shots = np.linalg.cholesky(correlation).astype(np.complex64) @ shots
            shots *= (self.unit_snr_noise / snr).astype(np.float32)[:, None]
            lines += shots[noise_shots:]
            noise = np.hstack(list(shots[:noise_shots])) if noise_shots else None
        lines, steps, averages, order = average_lines(lines, steps)
        scan = Scan(self.array.names, self.matrix, lines, steps, averages, self.voxel_size, noise)
        return replace(scan, sequence=replace(self.stated_sequence, preparations=()), order=order)

    @property
    def stated_sequence(self) -> StatedSequence:
        """What a plain ISMRMRD header says of the sequence: the Larmor frequency, the dwell time, any preparations."""
        return StatedSequence(self.sequence.larmor, self.sequence.dwell, preparations=self.preparations)

    @cached_property
    def probes(self) -> tuple[np.ndarray, np.ndarray]:
        """The true mapping at 2,000 points of the object: their voxel coordinates and their positions, each (N, 3)."""
        points = self._sample()
        return self.scanner.voxels(points), points

    def _true_mapping(self) -> dict[str, Any]:
        physics, scanner = self.physics, self.scanner
        uneven = physics.gradient_nonlinearity or physics.gradient_asymmetry or physics.b0_unevenness
        if physics.concomitant or uneven or physics.changes_during_a_shot or physics.trapped_flux:
            return {"model": "physical"}
        if self.geometry.distortion:
            return {"model": "inverse-quadratic", "coefficients": scanner.distortion_coefficients.tolist()}
        axes, offset = scanner.voxel_axes, scanner.positions(np.zeros((1, 3)))[0]
        coefficients = np.column_stack([offset, axes]).tolist()
        return {"model": "affine", "coefficients": coefficients, "A_m": axes.tolist(), "b_m": offset.tolist()}

    def truth(self) -> dict[str, Any]:
        """What a calibration should find, as the JSON document that docs/simulator.md describes."""
        document = {
            "format": "ulfd-sim-truth",
            "version": 1,
            **self._true_mapping(),
            "b0_direction": self.b0.tolist(),
            "phantom": self.phantom.shape,
            "physics": self.physics.model_dump(),
            "flaws": self.flaws.model_dump(),
            "echo": self.sequence.echo or "spin",
            "encoding_time_s": self.scanner.encoding_time,
        }
        if self.phantom.shape == "sphere":
            document |= {"sphere_centre_m": self.phantom.centre, "sphere_radius_m": self.phantom.radius}
        if self.phantom.shape == "head":
            document["marker_m"] = self.parts[-1].centre.tolist()
        if self.preparations:
            document["preparations"] = [each.document() for each in self.preparations]
        if self.phantom.shape != "none":
            document["probe_voxels"], document["probe_positions_m"] = (each[:400].tolist() for each in self.probes)
        return document


def complex_noise(random: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Circular complex Gaussian noise of unit variance, in single precision."""
    return random.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * np.float32(0.5**0.5)
