"""The few shots that locate a head, at any pose, and the error of a located pose. The benchmarks use it too."""

from copy import copy
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine

from ulfd.signal.shot_plan import locating_plan
from ulfd.signal.shots import assemble
from ulfd_sim.motion import pose_at
from ulfd_sim.scan_file import in_order, recorded
from ulfd_sim.settings import Motion, SimulatorSettings
from ulfd_sim.sources import ContinuousSignal


class Helmet:
    """An object in a scanner, which may be moved by up to `reach` metres. The shots are those that the daemon fires."""

    def __init__(self, scene, reach=0.0, snr=5, room=None, unit_snr_noise=None):
        self.scene = replace(scene, motion=Motion(shift=(reach / 3**0.5,) * 3))
        self._signal = ContinuousSignal(self.scene, on_grid=True)
        if unit_snr_noise is not None:
            self._signal.unit_snr_noise = unit_snr_noise
        settings = SimulatorSettings(snr=snr, flaws=scene.flaws)
        self._settings = settings.changed({"scanner": "laboratory", "room": room}) if room else settings

    def shots(self, motion=None, lines=10, seed=0, steps=None):
        """Lines with a navigator before and after them, and no noise shots."""
        signal = copy(self._signal)
        signal.scene = copy(self.scene)
        object.__setattr__(signal.scene, "motion", motion or Motion())
        steps = locating_plan(self.scene.matrix, self.scene.voxel_size, lines) if steps is None else steps
        return recorded(signal, self._settings.changed({"seed": seed}), in_order(steps, 0, len(steps)))[0]

    def scan(self, shots):
        """The scan of any of those shots, which may be navigators alone."""
        scene, has_lines = self.scene, any(shot.kind == "line" for shot in shots)
        stand_in = [] if has_lines else [replace(shots[0], kind="line")]
        scan = assemble(
            [*shots, *stand_in], scene.array.names, scene.matrix, scene.voxel_size, scene.stated_sequence, {}
        )
        return scan.take_lines(np.full(len(scan.steps), has_lines))

    def truth(self, motion, shot=0):
        return pose_at(motion, shot).from_rest(self.scene.phantom)


def error_mm(transform, truth, brain):
    """The largest error at the points of the `brain`."""
    return 1e3 * np.linalg.norm(apply_affine(transform, brain) - apply_affine(truth, brain), axis=1).max()
