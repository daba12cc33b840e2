"""One image from several echoes, and the T2 that they show."""

import numpy as np
from scipy import ndimage

# In voxels: the echoes' phases differ only on a coarser scale than this.
_PHASE_SCALE = 3.0
_T2S = np.geomspace(0.005, 5, 600)
# A voxel's T2 is shown only if its standard deviation is under this share of it.
_MOST_UNCERTAINTY = 0.2


def combined(echoes: np.ndarray, judged: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Add up the complex images (echoes, ...) of a train, each weighted by its strength in the voxels `judged`.

    It returns the magnitude on the scale of the first echo, the part of each echo that is in phase with the sum, and
    the factor by which the SNR has grown.
    """
    if len(echoes) == 1:
        return np.abs(echoes[0]), np.abs(echoes), 1.0
    turns = [np.angle(ndimage.gaussian_filter(echo * echoes[0].conj(), _PHASE_SCALE)) for echo in echoes]
    aligned = echoes * np.exp(-1j * np.array(turns)).astype(np.complex64)
    parts = (aligned * np.exp(-1j * np.angle(aligned.sum(axis=0)))).real
    weights = strengths(parts, judged)
    power = max(float(weights @ weights), 1e-30)
    return np.abs(np.tensordot(weights / power, aligned, 1)), parts, float(np.sqrt(power))


def strengths(parts: np.ndarray, judged: np.ndarray) -> np.ndarray:
    """How strong each of the real images `parts` (echoes, ...) is in the voxels `judged`, as a share of the first."""
    if len(parts) == 1:
        return np.ones(1)
    weights = np.median(parts[:, judged], axis=1) if judged.any() else np.ones(len(parts))
    return np.asarray(np.maximum(weights, 0) / max(weights[0], 0.01 * weights.max(), 1e-30))


def smooth_phase(image: np.ndarray) -> np.ndarray:
    """Factors of unit size that have the phase of a complex `image`, but not its noise."""
    phase = np.ones_like(image)
    # Smoothing flattens a steep phase at the object's edge, which the second round makes good.
    for _ in range(2):
        phase *= np.exp(1j * np.angle(ndimage.gaussian_filter(image * phase.conj(), _PHASE_SCALE / 2)))
    return phase


def in_phase(image: np.ndarray, reference: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """The real image that a complex one stands for. Unlike the magnitude, noise does not make it larger on average.

    Its phase is taken to differ only smoothly from that of a stronger `reference`, whose `smooth_phase` is given.
    """
    turn = np.angle(ndimage.gaussian_filter(image * reference.conj(), _PHASE_SCALE))
    return np.asarray((image * phase.conj() * np.exp(-1j * turn)).real, np.float32)


def t2_map(parts: np.ndarray, delays: tuple[float, ...], wanted: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """T2 in seconds, from the images `parts` of echoes at these `delays`, each of which has this `noise` in its voxels.

    Each voxel gets the exponential, from a table, that fits its echoes best. It gets zero if it is not `wanted`, or if
    the echoes leave its T2 too uncertain.
    """
    times = np.array(delays) - min(delays)
    courses = np.exp(-times / _T2S[:, None])
    courses /= np.linalg.norm(courses, axis=1, keepdims=True)
    values = parts[:, wanted].T.astype(float)
    blocks = np.array_split(values, len(values) // 4096 + 1)
    best = np.concatenate([np.argmax(block @ courses.T, axis=1) for block in blocks])
    strengths, deviations = np.vecdot(values, courses[best]), noise[wanted]
    if len(times) > 2:
        # What no exponential explains, such as a fold of the neck, is an error just as noise is.
        left = np.maximum(np.vecdot(values, values) - strengths**2, 0) / (len(times) - 2)
        deviations = np.maximum(deviations, np.sqrt(left))
    # The error of the rate 1 / T2 is the noise over the signal, over the spread in time of the signal's energy.
    spreads = np.sqrt(np.maximum(courses**2 @ times**2 - (courses**2 @ times) ** 2, 0))
    is_known = deviations * _T2S[best] < _MOST_UNCERTAINTY * strengths * spreads[best]
    t2 = np.zeros(wanted.shape, np.float32)
    t2[wanted] = _T2S[best] * (is_known & (best > 0) & (best < len(_T2S) - 1))
    return t2
