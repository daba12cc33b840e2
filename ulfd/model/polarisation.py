"""The magnetisation that a preparation leaves in a tissue.

In a field B, the magnetisation relaxes towards an equilibrium that is proportional to B, with a time constant T1 that
depends on B. It starts from nothing. So after the time t_p in the polarising field B_p, and then the time t_e in the
evolution field B_e, it is proportional to

    B_p (1 − exp(−t_p / T1(B_p))) exp(−t_e / T1(B_e))  +  B_e (1 − exp(−t_e / T1(B_e)))

What it loses between then and the echo is the same share after every preparation.
"""

import numpy as np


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
