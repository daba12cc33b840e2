"""Demodulated shots, and their assembly into a scan."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from ulfd.signal.room.references import without_references
from ulfd.signal.scan import Navigators, ReadoutFacts, Scan, Shape
from ulfd.signal.sequence import StatedSequence

Kind = Literal["line", "noise", "navigator"]


@dataclass(frozen=True)
class Shot:
    """One demodulated shot.

    kind:   a line of k-space, a noise shot with no polarising pulse, or a navigator with no gradients
    step:   its index along step 1 and step 2
    line:   (C, read), the complex samples of its first echo
    time:   when it was taken, in seconds
    offset: the error of the Larmor frequency that the line has been corrected for, in hertz
    later:  (echoes − 1, C, read), its further echoes

    `preparation` is the number of the preparation that it was taken with.
    """

    kind: Kind
    step: tuple[int, int]
    line: np.ndarray
    time: float = 0.0
    offset: float = 0.0
    later: np.ndarray | None = None
    preparation: int = 0

    @classmethod
    def of_train(cls, kind: Kind, step: tuple[int, int], train: np.ndarray, time: float, preparation: int = 0) -> Self:
        """A shot from all its echoes (echoes, C, read). Noise shots and navigators keep only the first."""
        later = train[1:] if kind == "line" and len(train) > 1 else None
        return cls(kind, step, train[0], time, later=later, preparation=preparation)

    @property
    def echoes(self) -> list[np.ndarray]:
        """The samples (C, read) of each echo in turn."""
        return [self.line, *([] if self.later is None else self.later)]


def assemble(
    shots: Sequence[Shot],
    channels: Sequence[str],
    matrix: Shape,
    voxel_size: tuple[float, float, float],
    sequence: StatedSequence,
    flagged: Mapping[str, str],
    readout: ReadoutFacts = ReadoutFacts(),  # noqa: B008 (frozen)
) -> Scan:
    """A scan of the shots' first echoes, in which each shot is a line of its own and nothing is averaged.

    The `readout`'s reference sensors are used, and are not among the scan's channels.
    """
    lines = [shot for shot in shots if shot.kind == "line"]
    noise = [shot.line for shot in shots if shot.kind == "noise"]
    is_navigator, is_line = (np.array([shot.kind == kind for shot in shots]) for kind in ("navigator", "line"))
    navigators = np.array([shot.line for shot in shots if shot.kind == "navigator"])
    scan = Scan(
        tuple(channels),
        matrix,
        np.array([shot.line for shot in lines]),
        np.array([shot.step for shot in lines]),
        np.ones(len(lines), int),
        voxel_size,
        np.hstack(noise) if noise else None,
        dict(flagged),
        sequence=sequence,
        navigators=Navigators(navigators, np.cumsum(is_line)[is_navigator]) if len(navigators) else None,
        times=np.array([shot.time - lines[0].time for shot in lines]),
        offsets=np.array([shot.offset for shot in lines]),
        readout=readout,
    )
    scan = scan.with_sets(np.array([shot.preparation for shot in lines]))
    return without_references(scan.normalised(), readout.references)
