"""The signal equation of one slice as a dense matrix, which is the form that the fit needs."""

import numpy as np

from ulfd.model.encoding import Encoding
from ulfd.triangular import lower_gram


class SliceEncoding:
    """How the points of a slice share in each of K lines. It is made once, and then serves any slice and encoding.

    offsets: (points, 2), each point's distance from the image's centre along the two steps, in fields of view
    cycles:  (K, 2), the lines' spatial frequencies, in cycles per field of view
    scales:  (K,), a factor on each line
    """

    def __init__(self, offsets: np.ndarray, cycles: np.ndarray, scales: np.ndarray, keeps_gram: bool) -> None:
        """With `keeps_gram` the Gram matrix of all the points is worked out once, which pays only if they are few."""
        self._cycles = cycles
        self.fourier = (np.exp(-2j * np.pi * offsets @ cycles.T) * scales).astype(np.complex64)
        self._transposed_gram = self.fourier @ self.fourier.conj().T if keeps_gram else None

    def __call__(self, encoding: Encoding, chosen: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The matrix E (P, K) = exp(−2πi k·q − i φ) of the P `chosen` points, and its Gram matrix conj(E) Eᵀ (P, P).

        `points` (P, 3) says where they lie in the array frame. With their profiles s (C, P) and their magnetisation
        m (P,), the slice's signal is (s m) @ E. Only the lower triangle of the Gram matrix is to be used.
        """
        waves = self.fourier[chosen]
        if encoding.fields.concomitance:
            excess = encoding.fields.excess_phase(points, self._cycles)
            phasors = np.empty(excess.shape, np.complex64)
            phasors.real, phasors.imag = np.cos(excess), -np.sin(excess)
            waves *= phasors
        elif self._transposed_gram is not None:
            return waves, self._transposed_gram.take(chosen, axis=0).take(chosen, axis=1).T
        return waves, lower_gram(waves, "F")
