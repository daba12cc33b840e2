"""The errors of a located pose: what the calibration's errors can do to it, and the bound on all of them together."""

import numpy as np

from ulfd.calibration.result import Calibration
from ulfd.calibration.uncertainty import error_bound
from ulfd.model.poses import HEAD_RADIUS, SCALES, as_matrices, distance
from ulfd.reconstruction.locate.body import DEGREES, ImagedHead
from ulfd.reconstruction.locate.line_fit import LineFit
from ulfd.reconstruction.locate.navigator_fit import NavigatorFit

# The image's noise is about as large as that of the new lines, and so doubles their variance. A head that has turned by
# this many radians is seen on lines that its scan may have left out, and unfolding those adds as much again.
_IMAGE_NOISE, _OFF_THE_LINES = 2.0, 0.12
# The model's own error at the scalp: this much in metres, and this share of the movement. It stands for what no
# calibration knows of, such as an image's ringing. Both were set by trial on a simulated adult.
_AT_REST, _BY_MOVING = 0.02e-3, 0.001
# A turn shows mostly in the face and the neck, which the image shows worst. So its error is this many times as large.
_OF_A_TURN = 4.0
# The warp keeps this many of its strongest modes, and is described within this many head radii of the head's middle.
_MODES, _REACH = 36, 1.5
# Two halves of the shots disagree if noise would give a χ² this large, on six values, once in a thousand times.
_DISAGREEMENT = 22.5


def warp_modes(head: ImagedHead, calibration: Calibration | None, pose: np.ndarray) -> np.ndarray:
    """The modes (M, 3, 20) in which errors of the mapping make the head at this `pose` differ from its image.

    They matter far more than their size suggests. A head is nearly round, so a turn of 0.5 mm at the scalp changes its
    outline no more than a warp of a tenth of a millimetre does. `calibration` is as in `pose_bound`.
    """
    body = head.body
    points = body.pooled(0.02).points
    points = points[np.linalg.norm(points - body.polarising.pivot, axis=1) < _REACH * HEAD_RADIUS]
    to_terms = np.kron(np.linalg.pinv(body.terms(points)), np.eye(3))
    covariance = _mapping_errors(head, calibration, pose, points, to_terms)
    covariance += np.diag(np.repeat(_own_error(pose) * 0.5 ** np.maximum(DEGREES - 1, 0), 3) ** 2)
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))).T[-_MODES:].reshape(_MODES, -1, 3).swapaxes(1, 2)


def pose_bound(
    head: ImagedHead, calibration: Calibration | None, navigators: NavigatorFit | None, lines: LineFit | None
) -> tuple[np.ndarray, float]:
    """The pose (6,), and the distance that its largest error in the brain stays below with 95 % probability.

    `calibration` is the one under which the new shots were read, if that is not the head's own.
    """
    if lines:
        pose, covariance = lines.values.pose, _inflation(lines) * lines.covariance
    else:
        assert navigators
        pose, covariance = navigators.belief
        covariance = covariance * max(navigators.misfit / navigators.allowed, 1) ** 2
    points = head.body.polarising.moved(head.brain, pose)
    tangents = head.body.polarising.velocities(points - pose[:3]).transpose(1, 2, 0)
    # The part of the mapping's errors that is itself a rigid movement cannot be told from the head's.
    covariance = covariance + _mapping_errors(
        head, calibration, pose, head.brain, np.linalg.pinv(tangents.reshape(-1, 6))
    )
    covariance += np.diag((_own_error(pose) * np.repeat([1, _OF_A_TURN], 3) / SCALES) ** 2)
    movement = _movement(lines, tangents) if lines else navigators.spread if navigators else 0.0
    # In a steady drift, the first and the last shot lie as far from the mean pose as the halves do from each other.
    return pose, error_bound(tangents, covariance) + movement


def _own_error(pose: np.ndarray) -> float:
    return float(np.hypot(_AT_REST, _BY_MOVING * distance(pose)))


def _inflation(fit: LineFit) -> float:
    """The factor on the covariance that noise of unit variance would give."""
    left = np.mean(np.abs(fit.measured - fit.predicted) ** 2, axis=(1, 2))
    least = _IMAGE_NOISE + min(np.linalg.norm(fit.values.pose[3:]) / _OFF_THE_LINES, 1) ** 2
    return float(max(least, np.median(left), left.mean() / 2))


def _mapping_errors(
    head: ImagedHead, calibration: Calibration | None, pose: np.ndarray, points: np.ndarray, summary: np.ndarray
) -> np.ndarray:
    """The covariance of `summary` (any, 3 N) times the false shifts that the head's `points` (N, 3) get at this pose.

    Under one calibration, its errors move the image and the new shots alike. So only their change with the pose counts.
    """

    def errors(of: Calibration, where: np.ndarray) -> np.ndarray:
        mapping = of.trusted().mapping
        return np.nan_to_num(mapping.tangents(mapping.to_voxel(where)))

    def covariance(of: Calibration, shifts: np.ndarray) -> np.ndarray:
        transfer = summary @ shifts.reshape(3 * len(points), -1)
        return transfer @ of.trusted().covariance @ transfer.T

    before = as_matrices(pose[None], np.zeros(3))[0, :3, :3] @ errors(head.calibration, points)
    now = errors(calibration or head.calibration, head.body.polarising.moved(points, pose))
    if calibration is None:
        return covariance(head.calibration, now - before)
    return covariance(head.calibration, before) + covariance(calibration, now)


def _movement(fit: LineFit, tangents: np.ndarray) -> float:
    """How far the brain moved from the earlier half of the lines to the later, if that is beyond their noise."""
    if not fit.halves:
        return 0.0
    change = fit.halves[1].pose - fit.halves[0].pose
    covariance = _inflation(fit) * (fit.halves[0].covariance + fit.halves[1].covariance)
    is_real = change @ np.linalg.solve(covariance, change) > _DISAGREEMENT
    return float(np.linalg.norm(tangents @ change, axis=1).max()) * bool(is_real)
