"""A scene's noiseless signal, shot by shot, for the electronics to record."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from ulfd.signal.sequence import GUARD
from ulfd_drivers.protocol import Fire
from ulfd_sim.motion import AT_REST, Pose
from ulfd_sim.scene import Scene

# A Kaiser-windowed sinc this many dwell times to each side interpolates twice-oversampled lines to 1e-4.
_KERNEL_REACH = 3
_KAISER_BETA = 9.0

_Key = tuple[Pose, tuple[int, int] | None]


class ContinuousSignal:
    """A store of a scene's noiseless lines and navigators, which can be read off at any time during the record.

    They are kept at twice the rate of the k-space samples and beyond both ends of the line, for interpolation. With
    `on_grid` only the k-space samples are kept, which is cheaper and enough for a demodulating readout.

    A phantom's lines are all worked out at once. A head may move, so its lines are worked out when they are wanted.
    `unit_snr_noise` (C,) is the noise of a k-space sample at which the scene has an SNR of 1 when it is fully
    polarised. `interval` is the time between the stored samples, in seconds.
    """

    def __init__(self, scene: Scene, on_grid: bool) -> None:
        self.scene, self._factor = scene, 1 if on_grid else 2
        read = scene.matrix[0]
        self._count = read if on_grid else 2 * (read + 2 * (GUARD + _KERNEL_REACH) + 2)
        self.interval = scene.sequence.dwell / self._factor
        self._times = (np.arange(self._count) - self._count // 2) * self.interval
        # Each line's signal (preparations, echoes, C, stored times). A navigator is the line whose step is None.
        self._known: dict[_Key, np.ndarray] = {}
        self._field_cycles, shares = scene.field_cycles, list(map(scene.eddy_share, scene.field_cycles))
        # The preparations that leave the same eddy field share a scene.
        self._groups = [(scene.with_eddy_share(each), np.flatnonzero(np.equal(shares, each))) for each in set(shares)]
        if scene.anatomy:
            self.unit_snr_noise = scene.unit_snr_noise
            for own, _ in self._groups:
                own.head_signal  # noqa: B018 (set up now, so that no shot waits for it)
            return
        lines = self._trains(scene.every_step, AT_REST)
        self._known = {(AT_REST, (y, z)): line for (y, z), line in zip(scene.every_step.tolist(), lines, strict=True)}
        self._known[AT_REST, None] = self._trains(None, AT_REST)[0]
        if scene.preparations:
            self.unit_snr_noise = scene.unit_snr_noise
            return
        first = self._count // 2 - self._factor * (read // 2)
        on_the_grid = lines[:, 0, 0, :, first :: self._factor][..., :read]
        self.unit_snr_noise = scene.noise_at_unit_snr(on_the_grid.reshape(*scene.matrix[1:], -1, read))

    def _trains(self, steps: np.ndarray | None, pose: Pose) -> np.ndarray:
        """`Scene.prepared_trains` for all the preparations, each under its own eddy field."""
        parts = [
            scene.prepared_trains(steps, self._times, pose, [self._field_cycles[number] for number in numbers])
            for scene, numbers in self._groups
        ]
        order = np.argsort(np.concatenate([numbers for _, numbers in self._groups]))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)[:, order]

    def interpolation(self, cycles: np.ndarray) -> np.ndarray:
        """The matrix (stored times, N) that takes a line to its values at `cycles` (N,) dwell times from the echo."""
        distance = (np.arange(self._count)[:, None] - self._count // 2) / self._factor - cycles
        window = np.i0(_KAISER_BETA * np.sqrt(np.clip(1 - (distance / _KERNEL_REACH) ** 2, 0, 1))) / np.i0(_KAISER_BETA)
        return (np.sinc(self._factor * distance) * window * (np.abs(distance) < _KERNEL_REACH)).astype(np.float32)

    def knows(self, shot: Fire, pose: Pose) -> bool:
        """Whether the signal of this shot, with the head in this pose, has been worked out already."""
        return shot.kind == "noise" or _key(shot, pose) in self._known

    def prepare(self, shots: Iterable[tuple[Fire, Pose]]) -> None:
        """Work out these shots together, which is far quicker than one by one. Shots in other poses are forgotten."""
        steps: dict[Pose, list[tuple[int, int]]] = defaultdict(list)
        wanted = {_key(shot, pose) for shot, pose in shots if shot.kind != "noise"}
        poses = {pose for pose, _ in wanted}
        self._known = {key: line for key, line in self._known.items() if key[0] in poses}
        for pose, step in wanted - self._known.keys():
            if step is None:
                self._known[pose, None] = self._trains(None, pose)[0]
            else:
                steps[pose].append(step)
        for pose, some in steps.items():
            lines = self._trains(np.array(sorted(some)), pose)
            self._known |= {(pose, step): line for step, line in zip(sorted(some), lines, strict=True)}

    def train(self, shot: Fire, pose: Pose) -> np.ndarray:
        """The signal (echoes, C, stored times) of a line or a navigator, which is worked out now if need be."""
        if not self.knows(shot, pose):
            self.prepare([(shot, pose)])
        return self._known[_key(shot, pose)][shot.preparation]


def _key(shot: Fire, pose: Pose) -> _Key:
    return pose, None if shot.kind == "navigator" else shot.step
