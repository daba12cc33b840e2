"""One track of the head for all the preparations of a scan.

The head is followed in the lines of the main preparation and in the navigators. Every other line was taken between two
of those, and gets the pose that lies between theirs.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ulfd.model.poses import distance, relative_to
from ulfd.reconstruction.image_fit import DOUBTFUL, FAIR, ImageFit
from ulfd.reconstruction.motion.navigators import JUMP, STILL, Jumps, NavigatorPoses
from ulfd.reconstruction.motion.tracking import follow_jumps
from ulfd.signal.scan import Scan


@dataclass(frozen=True)
class SharedTrack:
    """The head's known `poses` (N, 6) at some rising `moments` (N,), which count the whole scan's lines."""

    moments: np.ndarray
    poses: np.ndarray

    @classmethod
    def of(cls, fit: ImageFit, scan: Scan, lines: np.ndarray, navigators: NavigatorPoses | None) -> Self:
        """The track of a whole `scan`, from the `fit` of the `lines` of these indices and from its `navigators`.

        The fit showed the head as it lay at its own first or last line. It is moved to that of the whole scan.
        """
        moments, poses = lines * 1.0, fit.track
        if navigators and scan.navigators:
            # The navigators' poses count from another pose than the fit's. The median passes over the lines of a jump.
            at_shown = np.median(navigators.track(len(lines)) - fit.track, axis=0)
            # A navigator comes just before the line of its place. Several at one place keep their order.
            places = scan.navigators.places[navigators.used]
            moments = np.append(moments, places - 0.5 + 0.4 * np.arange(len(places)) / len(places))
            poses = np.vstack([poses, relative_to(navigators.poses, at_shown)])
        order = np.argsort(moments)
        track = cls(moments[order], poses[order])
        if (shown := track.at(np.arange(len(scan.steps))[[fit.shown_at]])[0]).any():
            track = cls(track.moments, relative_to(track.poses, shown))
            fit.show(shown, track.at(lines))
        if distance(shown) > STILL:
            fit.solve(FAIR)
        return track

    def at(self, lines: np.ndarray) -> np.ndarray:
        """The poses (L, 6) at the whole scan's `lines` of these indices."""
        return np.column_stack([np.interp(lines, self.moments, part) for part in self.poses.T])

    def jumps(self, lines: np.ndarray) -> Jumps:
        """The jumps that came during any of these `lines`. They give those lines by their places among the `lines`."""
        gaps, is_jump = np.searchsorted(self.moments, lines) - 1, distance(np.diff(self.poses, axis=0)) > JUMP
        met = np.intersect1d(np.flatnonzero(is_jump), gaps)
        return [(np.flatnonzero(gaps == gap), self.poses[gap], self.poses[gap + 1]) for gap in met]

    def settle_jumps(self, fit: ImageFit, lines: np.ndarray) -> None:
        """Let those of another preparation's `lines` that lie in a jump say on which side. `fit` is their image's."""
        if not (jumps := self.jumps(lines)):
            return
        for among, _, _ in jumps:
            fit.trust[among] = DOUBTFUL
        fit.solve(FAIR)
        track, fit.trust[:] = fit.track.copy(), 1
        follow_jumps(fit, track, jumps, {})
        fit.place(track)
