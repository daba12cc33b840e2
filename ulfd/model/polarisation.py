"""The magnetisation that a preparation leaves in a tissue.

In a field B, the magnetisation relaxes towards an equilibrium that is proportional to B, with a time constant T1 that
depends on B. It starts from nothing. So after the time t_p in the polarising field B_p, and then the time t_e in the
evolution field B_e, it is proportional to

    B_p (1 − exp(−t_p / T1(B_p))) exp(−t_e / T1(B_e))  +  B_e (1 − exp(−t_e / T1(B_e)))

What it loses between then and the echo is the same share after every preparation.
"""

from collections.abc import Sequence

import numpy as np

from ulfd.signal.sequence import Preparation

# In tesla: the polarising field that is assumed where a preparation does not state it.
USUAL_POLARISING_FIELD = 0.05
# In seconds: about the brain's T1 in such a field, and in B0.
_BRAIN_T1S = np.array([0.3, 0.09])


def prepared_magnetisation(
    polarising_time: np.ndarray,
    evolution_time: np.ndarray,
    field_ratio: float,
    polarising_t1: np.ndarray,
    evolution_t1: np.ndarray,
) -> np.ndarray:
    """The magnetisation as a share of the equilibrium in the polarising field. All times are in seconds, and broadcast.

    `field_ratio` is B_e / B_p. The last two arguments are the tissue's T1 in each of those fields.
    """
    kept = np.exp(-evolution_time / evolution_t1)
    return np.asarray(-np.expm1(-polarising_time / polarising_t1) * kept + field_ratio * (1 - kept))


def strongest_preparation(preparations: Sequence[Preparation]) -> int:
    """The number of the preparation that should give a brain the most signal, judged before any shot; 0 without any."""

    def signal(each: Preparation) -> float:
        field = USUAL_POLARISING_FIELD if each.polarising_field is None else each.polarising_field
        times = np.array([np.inf if each.polarising_time is None else each.polarising_time, each.evolution_time or 0])
        ratio = (each.evolution_field or 0) / (field + 1e-12)
        return float((field + 1e-12) * prepared_magnetisation(times[0], times[1], ratio, *_BRAIN_T1S))

    return int(np.argmax([*map(signal, preparations), 0]))
