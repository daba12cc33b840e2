"""What is known of a pulse sequence beyond its matrix and its voxel size."""

from dataclasses import dataclass, field
from typing import Any, Literal

Echo = Literal["spin", "gradient"]

PROTON_HZ_PER_TESLA = 42.577478e6
# The shortest and longest phase encoding that can be stated, in seconds.
ENCODING_TIMES = (1e-4, 2.0)
# A record reaches this many dwell times beyond each end of its line.
GUARD = 6
# The strongest field in tesla and the longest time in seconds that a preparation can state. More has lost its unit.
STRONGEST_FIELD, LONGEST_TIME = 3.0, 30.0


@dataclass(frozen=True)
class Preparation:
    """What happens to the spins before the encoding, in tesla and seconds. A value is None if it is not stated.

    The spins are magnetised in the `polarising_field` for the `polarising_time`. They then relax in the
    `evolution_field` for the `evolution_time`. Unless those two are stated, that field is B0 and that time is zero.
    """

    polarising_field: float | None = None
    polarising_time: float | None = None
    evolution_field: float | None = None
    evolution_time: float | None = None

    def document(self) -> dict[str, float]:
        """The values that are stated, by their names."""
        return {key: value for key, value in vars(self).items() if value is not None}

    @property
    def duration(self) -> float:
        """The sum of the times that are stated."""
        return (self.polarising_time or 0.0) + (self.evolution_time or 0.0)

    @property
    def switching(self) -> tuple[float | None, ...]:
        """All that decides how strong the walls' eddy field is at the echo: the steps of the field, and their times."""
        if not self.evolution_time:
            return (self.polarising_field,)
        return self.polarising_field, self.evolution_field, self.evolution_time


@dataclass(frozen=True)
class StatedSequence:
    """What a file or the configuration says of the sequence. A value is None if it is not stated.

    larmor:        the Larmor frequency in B0, in hertz
    dwell:         the time from one k-space sample to the next, in seconds
    echo:          whether it is a spin echo or a gradient echo
    encoding_time: how long the phase-encoding gradients are on, in seconds
    preparations:  the scan's preparations, in the order of their numbers
    parameters:    the lab's own parameters for its controller, which mean nothing to ulfd
    """

    larmor: float | None = None
    dwell: float | None = None
    echo: Echo | None = None
    encoding_time: float | None = None
    preparations: tuple[Preparation, ...] = ()
    parameters: dict[str, Any] = field(default_factory=dict, hash=False)

    def preparation(self, number: int) -> Preparation:
        """The preparation of this number. It states nothing if the sequence lists none."""
        return self.preparations[number] if self.preparations else Preparation()

    @property
    def has_own_switching(self) -> bool:
        """Whether a preparation switches the fields in another way than the controller does by itself."""
        return any(each.switching != Preparation().switching for each in self.preparations)

    @property
    def concomitance(self) -> float | None:
        """The read gradient's field over half the field of view, as a share of B0. Concomitant effects grow with it."""
        return 1 / (2 * self.dwell * self.larmor) if self.dwell and self.larmor else None
