"""The signal equation with the gradients off. A navigator then measures the whole head's flux in each coil."""

import numpy as np

from ulfd.model import allowances
from ulfd.model.encoding import Encoding
from ulfd.model.poses import HEAD_RADIUS, PolarisingField, distance
from ulfd.signal.noise import Whitener

# In metres: the flux is taken as linear this far from a pose at which it was worked out.
_LINEAR = 1.2e-3


class NavigatorEncoding:
    """Predicts the whitened navigator of a head, at any pose, from its magnetisation `contents` (N,) at `points` (N,
    3).

    The profiles are harmonic functions, so blurring an image leaves their integrals over it unchanged. A few points are
    therefore enough. The prediction has an arbitrary scale.
    """

    def __init__(self, encoding: Encoding, whitener: Whitener, points: np.ndarray, contents: np.ndarray) -> None:
        self._encoding = encoding.without_gradients()
        self._whitener, self._points = whitener, points
        self._contents = contents / (np.abs(contents).max(initial=0) + 1e-300)
        self._profiles = whitener(self._encoding.profiles(points)).astype(complex)
        self._anchors: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    @property
    def at_rest(self) -> np.ndarray:
        """The flux (C,) of the head where its image shows it."""
        return self._profiles @ self._contents

    def match(self, measured: np.ndarray, pose: np.ndarray, polarising: PolarisingField) -> None:
        """Change the magnetisation as little as possible, so that at this `pose` it gives the `measured` (C,)
        navigator.

        A turn of the head changes the flux far less than the coarse image's errors do. Left in, those errors would
        falsify how the flux depends on the pose.
        """
        predicted = self._at(pose, polarising)[0]
        scale = np.vdot(predicted, measured) / np.vdot(predicted, predicted)
        leeway = np.abs(self._contents) ** 2 * self._profiles.conj()
        spread, energy = self._profiles @ leeway.T, np.vdot(predicted, predicted).real
        noise = allowances.NAVIGATOR_FROM_HELMET**2 * energy / len(measured) + abs(scale) ** -2
        ridge = noise * np.trace(spread).real / (allowances.NAVIGATOR_FROM_IMAGE**2 * energy) * np.eye(len(measured))
        self._contents = self._contents + np.linalg.solve(spread + ridge, measured / scale - predicted) @ leeway

    def _at(self, pose: np.ndarray, polarising: PolarisingField) -> np.ndarray:
        """(16, C): the flux, and its slopes with the pose and with the polarisation's terms."""
        points = polarising.moved(self._points, pose)
        contents = self._contents * polarising.gain(self._points, points)
        seen, terms = self._encoding.bare_with_gradient(points), polarising.terms(points)
        velocities, nudge = polarising.velocities(points - pose[:3]), 1e-3 * HEAD_RADIUS
        brightening = [(polarising.terms(points + nudge * v) - terms) @ polarising.polarisation for v in velocities]
        by_value = np.column_stack(
            [np.ones(len(points)), np.transpose(brightening) / nudge, terms - polarising.terms(self._points)]
        )
        flux = seen.value @ (by_value * contents[:, None]).astype(np.complex64)
        flux[:, 1:7] += np.sum(seen.gradient @ (velocities.T * contents[:, None]).astype(np.complex64), axis=0)
        return self._whitener(self._encoding.received(flux)).T.astype(complex)

    def linearised(self, poses: np.ndarray, polarising: PolarisingField) -> tuple[np.ndarray, np.ndarray]:
        """The flux (N, C) at `poses` (N, 6), and its derivatives (N, 15, C).

        The derivatives are by the six values of the pose, and then by the nine terms of the polarising field.
        """
        fluxes = []
        for pose in poses:
            gaps = [float(distance(pose - anchor)) for anchor, _, _ in self._anchors]
            if min(gaps, default=np.inf) > _LINEAR:
                self._anchors.append((pose, polarising.polarisation, self._at(pose, polarising)))
                gaps.append(0)
            anchor, polarisation, flux = self._anchors[int(np.argmin(gaps))]
            change = np.concatenate([pose - anchor, polarising.polarisation - polarisation])
            fluxes.append(np.vstack([flux[0] + change @ flux[1:], flux[1:]]))
        return np.array(fluxes)[:, 0], np.array(fluxes)[:, 1:]
