"""The paper's signal integral, by Gauss quadrature over the phantom.

    Psi_j(k) = ∫ conj(beta_j(r)) M(r) exp(−2πi k·(q(r) − n//2)) d³r

The quadrature nodes lie on no grid, and a non-uniform FFT sums over them.
"""

from collections.abc import Callable, Sequence

import finufft
import numpy as np

from ulfd.encoding.mapping import Mapping
from ulfd.imaging.scan import Shape
from ulfd.parallel import thread_count
from ulfd.sensors.array import SensorArray
from ulfd.sensors.profiles import precession_frame, profiles
from ulfd_sim.phantoms import Ellipsoid

_CHANNELS_AT_ONCE = 16
# Room for the profiles' own spatial frequencies, in rad/m.
_PROFILE_WAVENUMBER = 120.0


def signal_integral(
    array: SensorArray,
    b0: np.ndarray,
    parts: Sequence[Ellipsoid],
    magnetisation: Callable[[np.ndarray], np.ndarray],
    mapping: Mapping,
    matrix: Shape,
    shape: Shape,
    read_oversampling: int = 1,
) -> np.ndarray:
    """(C, *shape) samples around k = 0, one cycle per field of view apart (less if oversampled)."""
    if not parts:
        return np.zeros((len(array), *shape), np.complex64)
    period = np.array(matrix) * [read_oversampling, 1, 1]
    probes = mapping.to_voxel(parts[0].sample(64))
    corners = np.array([[1, y, z] for y in (-1, 1) for z in (-1, 1)]) * np.pi * np.array(shape) / period
    wavenumber = np.linalg.norm(corners @ np.linalg.inv(mapping.jacobian(probes)), axis=-1).max()
    rules = [part.quadrature(wavenumber + _PROFILE_WAVENUMBER) for part in parts]
    nodes = np.vstack([rule[0] for rule in rules])
    weights = np.concatenate([rule[1] for rule in rules]) * magnetisation(nodes)

    angles = 2 * np.pi * (mapping.to_voxel(nodes) - np.array(matrix) // 2) / period
    plan = finufft.Plan(1, shape, eps=2e-5, isign=-1, dtype="complex64", nthreads=thread_count(), showwarn=0)
    plan.setpts(*np.ascontiguousarray(angles.T, np.float32))
    frame, weights = precession_frame(b0), weights.astype(np.complex64)
    kspace = np.empty((len(array), *shape), np.complex64)
    for first in range(0, len(array), _CHANNELS_AT_ONCE):
        some = array.take(range(first, min(first + _CHANNELS_AT_ONCE, len(array))))
        for i, profile in enumerate(profiles(some, nodes, frame)):
            plan.execute(profile * weights, out=kspace[first + i])
    return kspace
