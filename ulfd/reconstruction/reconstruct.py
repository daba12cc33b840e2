"""Images in the array frame, by the scanner's own model. docs/imaging.md describes the steps."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ulfd.calibration.result import Calibration
from ulfd.calibration.room_report import RoomReport, room_report
from ulfd.model import allowances
from ulfd.model.poses import ShownAt, Track, as_matrices
from ulfd.reconstruction import echoes
from ulfd.reconstruction.coverage import Coverage, coverage_of
from ulfd.reconstruction.image_fit import DROPPED, FAIR, ImageFit
from ulfd.reconstruction.images import EchoImages, Images
from ulfd.reconstruction.motion.shared_track import SharedTrack
from ulfd.reconstruction.motion.verdict import movement_warnings
from ulfd.reconstruction.output_grid import OutputGrid, shows_overhang, windowed
from ulfd.reconstruction.preparations import OtherImage, other_images
from ulfd.reconstruction.solving import noise_image, noise_of, settle, windowed_echoes
from ulfd.reconstruction.stages import Stages
from ulfd.reconstruction.tracked import Choices, TrackedScan
from ulfd.sensors.interior import is_surrounded
from ulfd.signal.combine import Window
from ulfd.signal.scan import Scan
from ulfd.volumes import Volume

_UNPLACED = (
    "The eddy field shifts this sequence's image by another amount than the calibration's, and the scan is too weak to "
    "show by how much. Calibrate with this sequence."
)
_OTHERS_UNPLACED = (
    "The eddy field shifts the image of preparation {} by another amount than the main image, and it is too weak to "
    "show by how much. It may be out of place along the readout, which would falsify T1 at the edges of tissues."
)
_NOT_INTERLEAVED = (
    "The preparations were taken one after another, with no navigators, so a movement between them cannot be seen. "
    "Interleave them line by line."
)
_CUT_OFF = (
    "The object overhangs the field of view, and the image ends there. To have all of it, scan with a protocol, or run "
    "`ulfd reconstruct --orthogonal`."
)


class _Solved(NamedTuple):
    """What `echoes.combined` gives, the share of the signal that is unexplained, and each echo's complex image."""

    magnitude: np.ndarray
    by_echo: np.ndarray
    gain: float
    misfit: float
    windows: np.ndarray


class Reconstruction:
    """The image of one scan under a calibration, with its maps, the head's track and any warnings.

    Making it tracks the head. The images are worked out when they are first asked for. Give the scan shot by shot,
    because the movement of a scan whose repeats are already averaged cannot be followed.

    Of several preparations, the one with the most signal is the *main* one. It gives the image, places and follows the
    head, and checks the calibration. The others' images are among the maps.

    `shown_at` chooses the pose at which the head is shown. `leave_out` and `gains` are as in `subject_problem`.
    Unless `asks_lines`, only the navigators can show a movement. `stages` may remember work on the scan's first shots.
    That saves time, and does not change the result.

    The image grows to hold whatever overhangs the field of view, with one exception. Under an affine calibration, a
    scan of the calibration's own voxels keeps just those, so that its indices are the voxel coordinates q. That does
    not hold if it is undersampled or `has_protocol`, or for an `orthogonal` image.
    """

    def __init__(
        self,
        scan: Scan,
        calibration: Calibration,
        *,
        window: Window = "hann",
        orthogonal: bool = False,
        shown_at: ShownAt = "first",
        leave_out: tuple[str, ...] = (),
        gains: Mapping[str, complex] | None = None,
        asks_lines: bool = True,
        has_protocol: bool = False,
        source: str = "the scan",
        stages: Stages | None = None,
    ) -> None:
        choices, stages = Choices(shown_at, leave_out, gains or {}, source), stages or Stages(calibration)
        earlier = stages.last(scan, stages.ends(scan, choices), choices) if asks_lines else None
        self.tracked = tracked = TrackedScan(scan, calibration, choices, asks_lines, earlier)
        self._whole, self._fit, scan = tracked.whole, tracked.fit, tracked.scan
        self._window, self._orthogonal = window, orthogonal
        is_plain = calibration.model == "affine" and not (orthogonal or has_protocol or scan.is_undersampled)
        sizes = scan.voxel_size, calibration.nominal_voxel_size
        is_same_size = not (sizes[0] and sizes[1]) or np.allclose(sizes[0], sizes[1], 1e-4, 0)
        self._keeps_voxels = is_plain and scan.matrix == calibration.matrix and is_same_size
        self._shared_track = None
        if self._whole.scan.sets is not None:
            with threadpool_limits(1, "blas"):
                navigators = tracked.quality.navigators
                self._shared_track = SharedTrack.of(self._fit, self._whole.scan, tracked.main_lines, navigators)

    @property
    def coverage(self) -> Coverage:
        """How many of its lines the scan has, and the detail that they resolve under this calibration."""
        return coverage_of(self.tracked.scan, self._fit.model.encoding.mapping.voxel_size(self._fit.scan.centre))

    @cached_property
    def room(self) -> RoomReport | None:
        """The interference that the scan shows."""
        return room_report(self._fit.problem.interference, self._fit.scan, self._fit.problem.array)

    @cached_property
    def track(self) -> Track:
        """Where the head lay at each line."""
        fit, domain = self._fit, self._fit.model.domain
        scan = self._whole.scan
        poses = self._shared_track.at(np.arange(len(scan.steps))) if self._shared_track else fit.track
        transforms = as_matrices(poses, fit.head.polarising.pivot)
        points = np.vstack([fit.head.polarising.pivot, domain.positions[domain.body][::97]])
        points = points[is_surrounded(fit.problem.array, points) | (np.arange(len(points)) == 0)]
        times = np.arange(len(transforms)) * 1.0 if scan.times is None else scan.times
        return Track.of(times, transforms, points)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The reasons to doubt the image. There are none for a sound scan."""
        doubts = self.movement_warnings or self._misfit_warnings
        if not self.tracked.is_placed:
            doubts = (_UNPLACED, *doubts)
        if self.room and (self.room.is_ruinous or (doubts and self.room.is_costly)):
            return (self.room.complaint, *doubts)
        return doubts

    @property
    def _misfit_warnings(self) -> tuple[str, ...]:
        misfit = max([self._solved.misfit, *(other.misfit for other in self._others.values())])
        if misfit <= allowances.IMAGE_MISFIT:
            return ()
        return (
            f"This scan's data are inconsistent: the image leaves {min(misfit, 1):.0%} of the "
            "signal unexplained. Look for a missed trigger, movement or sick channels, and check the calibration.",
        )

    @property
    def movement_warnings(self) -> tuple[str, ...]:
        """The warnings about movement, which are known before the image is solved."""
        return movement_warnings(self.tracked.quality, self.track.largest)

    @cached_property
    def _solved(self) -> _Solved:
        fit = self._fit
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            misfit = settle(fit, lambda: self.tracked.still_lines, self.tracked.fits_encoding_time)
            windows = windowed_echoes(fit, self._window)
        return _Solved(*echoes.combined(windows, fit.model.domain.body), misfit, windows)

    @property
    def is_dropped(self) -> np.ndarray:
        """For each line of the main preparation, whether the solved image contradicts it, and so has left it out."""
        assert self._solved
        return self._fit.trust <= DROPPED

    @cached_property
    def _others(self) -> dict[int, OtherImage]:
        if not (self._shared_track and self._solved):
            return {}
        with threadpool_limits(1, "blas"), np.errstate(all="ignore"):
            return other_images(self._whole, self._fit, self._shared_track, self._window)

    @cached_property
    def _overhangs(self) -> bool:
        return self._fit.outline.overhangs or shows_overhang(self._fit.image, self._fit.model)

    @cached_property
    def _output_grid(self) -> OutputGrid:
        return OutputGrid(self._fit.model, self._orthogonal, not self._keeps_voxels and self._overhangs)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the image leaves out. Ask for them after the image."""
        notes = [_CUT_OFF] if self._keeps_voxels and self._overhangs else []
        if (scan := self._whole.scan).sets is None:
            return tuple(notes)
        notes += [_OTHERS_UNPLACED.format(number) for number, other in self._others.items() if not other.is_placed]
        # Interleaved preparations take turns far more often than once for each average.
        turns = np.count_nonzero(np.diff(scan.sets[scan.shot_lines]))
        if not scan.navigators and turns < len(self.tracked.main_lines) / 8:
            notes.append(_NOT_INTERLEAVED)
        return (*notes, *self.images.notes)

    def _volume(self, magnitudes: np.ndarray) -> Volume:
        density = np.maximum(self._output_grid(np.nan_to_num(magnitudes)), 0) * self._fit.model.density_unit
        return Volume(density.astype(np.float32), self._output_grid.affine)

    @cached_property
    def image(self) -> Volume:
        """The magnitude of the magnetisation, as a density that distortion neither brightens nor dims."""
        return self._volume(self._solved.magnitude)

    @cached_property
    def maps(self) -> dict[str, Volume]:
        """The other volumes on the image's voxels, by name, as `Images.maps` lists them."""
        return self.images.maps if self._others or self.tracked.scan.delays else {"noise": self.noise}

    def preview(self) -> Volume:
        """A quicker image from the first echo alone, with no correction of the shots and a looser tolerance."""
        with threadpool_limits(1, "blas"):
            self._fit.solve(FAIR)
        return self._volume(np.abs(windowed(self._fit.image, self._fit.model, self._window)))

    @cached_property
    def solved_fit(self) -> tuple[ImageFit, np.ndarray]:
        """The fit of the main preparation's first echo once it is solved, and its `noise_image`."""
        assert self._solved
        with threadpool_limits(1, "blas"):
            return self._fit, noise_image(self._fit)

    @cached_property
    def _noise(self) -> tuple[np.ndarray, np.ndarray]:
        return noise_of(*self.solved_fit, self._window)

    @cached_property
    def noise(self) -> Volume:
        """The standard deviation of each voxel of the image, from one reconstruction of pure noise."""
        return self._volume(self._noise[0] / self._solved.gain)

    @property
    def t2(self) -> Volume | None:
        """T2 in seconds where the echoes determine it, and zero elsewhere. It is None without echoes at known times."""
        return self.maps.get("t2")

    @cached_property
    def images(self) -> Images:
        """The real image of each preparation, with its noise. Maps, means and denoising all start from these."""
        solved, unit, scan = self._solved, self._fit.model.density_unit, self._whole.scan
        trains = {number: other.windows for number, other in self._others.items()} | {self.tracked.main: solved.windows}
        # The preparations can be compared only if each combines the same echoes in the same way.
        weights = echoes.strengths(solved.by_echo, self._fit.model.domain.body)[: min(map(len, trains.values()))]
        gain, first = float(np.linalg.norm(weights)), solved.windows[0]
        phase = echoes.smooth_phase(first)

        def published(values: np.ndarray) -> np.ndarray:
            return self._output_grid(np.nan_to_num(values)) * np.float32(unit)

        def combined(train: np.ndarray) -> np.ndarray:
            parts = [echoes.in_phase(echo, first, phase) for echo in train[: len(weights)]]
            return published(np.tensordot(weights / gain**2, parts, 1))

        noise = dict.fromkeys(trains, self.noise.data * np.float32(solved.gain / gain))
        for number, other in self._others.items():
            if other.deviation is not None:
                noise[number] = self._volume(other.deviation / gain).data
        train = None
        if scan.delays and len(solved.by_echo) > 1:
            parts = np.array(list(map(published, solved.by_echo)))
            train = EchoImages(parts, scan.delays[: len(parts)], gain)
        prepared = {number: combined(trains[number]) for number in sorted(trains)}
        pure = (
            published(np.divide(self._noise[1], self._noise[0], where=self._noise[0] > 0, out=0 * self._noise[0]))
            / unit
        )
        return Images(self.image, self.tracked.main, prepared, noise, unit, scan.sequence, pure, train)
