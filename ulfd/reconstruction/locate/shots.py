"""The few shots that locate a head, matched with the scanner and whitened.

They are too few for the search of `signal/room`. Whatever the room adds is instead treated as noise with a few strong
patterns. Those are learned from the noise shots, and from the ends of the lines, where a head gives little signal.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ulfd.calibration.result import Calibration
from ulfd.errors import InputError
from ulfd.model.encoding import Encoding
from ulfd.reconstruction.locate.body import ImagedHead
from ulfd.reconstruction.problem import matched_scanner
from ulfd.signal.delays import without_delays
from ulfd.signal.fourier import cycles
from ulfd.signal.noise import Whitener
from ulfd.signal.scan import Scan, central

# The samples beyond this share of a line's half-length are its ends.
_ENDS = 0.55
# A pattern is interference if it is this many times as strong as the strongest that chance would give.
_BEYOND_CHANCE = 1.3
# A navigator's amplitude averages broadband noise away, but not a tone near its own frequency. So the room's patterns
# count this many times as strong in it.
_NEAR_A_NAVIGATOR = 3.0
# Further shots would add little but time.
_MOST_LINES, _MOST_NAVIGATORS = 160, 64


@dataclass(frozen=True)
class ShortScan:
    """A `scan` of a few shots, with the `encoding` of its channels and the `whitener` of its noise.

    `of_navigators` whitens the navigators. A tone near their frequency harms them far more than it does a line.
    `in_head` (C,) says which of the channels of the head's own scan each of its channels is. `scatter` (2,) holds the
    deviations of a shot's strength and of its phase, as that scan showed them.
    """

    scan: Scan
    encoding: Encoding
    whitener: Whitener
    of_navigators: Whitener
    in_head: np.ndarray
    scatter: np.ndarray

    @classmethod
    def of(
        cls, scan: Scan, head: ImagedHead, calibration: Calibration, source: str, leave_out: tuple[str, ...] = ()
    ) -> Self:
        """Prepare a scan that is shot by shot. Only channels that work in both it and the `head`'s scan are used."""
        known = head.encoding.array.names
        unused = (name for name in calibration.array.names if name not in known)
        gains = dict(zip(known, head.encoding.scanner.gains, strict=True)) if calibration is head.calibration else {}
        scan, encoding = matched_scanner(scan, calibration, (*unused, *leave_out), gains, source)
        if min(scan.matrix) == 1:
            raise InputError(f"{source} is two-dimensional. Give navigators or central lines of a volume.")
        scan = without_delays(_central_shots(scan), encoding.array)
        if calibration is head.calibration and has_same_sequence(scan, head.problem.scan):
            # The head's scan may have measured more of its sequence than its file states.
            encoding = encoding.with_scanner(mapping=head.encoding.mapping)
        readouts = [each.matrix[0] * (each.sequence.dwell or 1) for each in (scan, head.problem.scan)]
        ratio = readouts[0] / readouts[1] if scan.sequence.dwell and head.problem.scan.sequence.dwell else 1
        in_head = np.array([known.index(name) for name in encoding.array.names])
        whiteners = _whiteners(scan, head, in_head)
        return cls(
            scan, encoding.with_state(decay=head.encoding.state.decay * ratio), *whiteners, in_head, head.scatter
        )

    @property
    def view(self) -> np.ndarray:
        """The sides (3,) of the field of view, in metres."""
        return self.encoding.mapping.voxel_size(self.scan.centre) * self.scan.matrix

    def within(self, detail: float) -> tuple[np.ndarray, np.ndarray]:
        """The indices (L,) of the lines within so many cycles per metre, and their whitened samples (L, C, T) there."""
        scan, view = self.scan, self.view
        chosen = np.flatnonzero(np.linalg.norm(scan.cycles / view[1:], axis=1) <= detail)
        samples = 2 * min(int(detail * view[0]), (scan.read_samples - 1) // 2) + 1
        return chosen, self.whitener(scan.lines[chosen][:, :, central(scan.matrix[0], samples)])


def has_same_sequence(one: Scan, other: Scan) -> bool:
    """Whether two scans have the same voxels and timing. Their lists of preparations may differ."""
    first, second = (replace(scan.sequence, preparations=(), parameters={}) for scan in (one, other))
    return (one.matrix, one.voxel_size, first) == (other.matrix, other.voxel_size, second)


def _central_shots(scan: Scan) -> Scan:
    scan = scan.take_lines(np.sort(np.argsort(np.linalg.norm(scan.cycles, axis=1), kind="stable")[:_MOST_LINES]))
    if not (navigators := scan.navigators):
        return scan
    some = slice(None, None, len(navigators.places) // _MOST_NAVIGATORS + 1)
    return replace(scan, navigators=replace(navigators, shots=navigators.shots[some], places=navigators.places[some]))


def _whiteners(scan: Scan, head: ImagedHead, in_head: np.ndarray) -> tuple[Whitener, Whitener]:
    """For lines and for navigators. The sensors' own noise is as in the head's scan, which measured it well."""
    before, units = head.problem.noise.take(in_head), head.problem.scan.unit / scan.unit
    own = before.covariance * units**2
    base = Whitener.of(own)
    samples = base(_quiet_samples(scan)).astype(complex)
    channels, count = samples.shape
    axes, deviations, _ = np.linalg.svd(samples / np.sqrt(max(count, 1)), full_matrices=False)
    is_strong = deviations**2 > _BEYOND_CHANCE * (1 + np.sqrt(channels / max(count, 1))) ** 2
    room = np.linalg.solve(base(np.eye(channels)), axes[:, is_strong] * deviations[is_strong])
    # The navigator that the new ones are compared with holds the interference of its own time.
    then = [units * patterns for patterns in (before.broadband, before.tones) if patterns is not None]
    tones = np.hstack([_NEAR_A_NAVIGATOR * room, *then])
    return Whitener.of(own + room @ room.conj().T), Whitener.of(own + tones @ tones.conj().T)


def _quiet_samples(scan: Scan) -> np.ndarray:
    """Samples (C, any) that hold little or nothing of the head."""
    is_end = np.abs(cycles(scan.matrix[0])) > _ENDS * scan.matrix[0] / 2
    is_end &= np.abs(cycles(scan.matrix[0])) <= scan.read_samples // 2
    parts = [np.zeros((len(scan.channels), 0)), *scan.lines[:, :, is_end]]
    if scan.noise is not None:
        parts.append(scan.noise[:, -1024:])
    if scan.navigators:
        shots = np.nan_to_num(scan.navigators.shots[:8], posinf=0, neginf=0).astype(complex)
        parts += map(_beside_its_tone, shots)
    return np.hstack(parts)


def _beside_its_tone(navigator: np.ndarray) -> np.ndarray:
    """The samples (C, read − 6) that a navigator leaves without its own tone, whose pattern drifts as tissues decay."""
    course = np.linalg.svd(navigator, full_matrices=False)[2][0]
    powers = np.vander(np.linspace(-1, 1, len(course)), 6)
    # The room's tones leave a ripple on that course, and the signal's own pattern would be learned along with them.
    phase = powers[:, 2:] @ np.linalg.lstsq(powers[:, 2:], np.unwrap(np.angle(course)), rcond=None)[0]
    return navigator @ np.linalg.svd(np.exp(1j * phase) * powers.T)[2][6:].conj().T
