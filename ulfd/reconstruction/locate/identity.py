"""Whether the object in the helmet is the head that was imaged, and if not, what it seems to be."""

import numpy as np

from ulfd.errors import HeadNotFound
from ulfd.reconstruction.locate.body import Body, ImagedHead
from ulfd.reconstruction.locate.line_fit import ANYWHERE, ROUGH_LEVELS, Belief, LineFit, fit_lines
from ulfd.reconstruction.locate.navigator_fit import NavigatorFit, fit_navigators
from ulfd.reconstruction.locate.shots import ShortScan
from ulfd.signal.fourier import cycles

# In cycles per metre: the samples beyond this show an object's shape, and those within it little but its size.
_SHAPE = 12.0
# The share of those samples' amplitude that the imaged head may leave unexplained, even after its warp. The head itself
# leaves next to none, and another real one a fifth.
_MOST_MISFIT = 0.15
# A warp shows another head if it is this many times what the calibration's errors allow, and larger than the second
# figure in metres. Its prior holds the warp back, so that is well below the heads' true difference.
_UNLIKELY_WARP, _HARMLESS_WARP = 3.0, 0.15e-3
# The image has noise of its own, which can add as much again to the residual.
_NOISE = 2.0
# Navigators may leave this many times what their prediction's own errors allow.
_MOST_NAVIGATOR_MISFIT = 3.0
# With less than this share of the head's signal, there is no head.
_FAINTEST = 0.1
# In metres: the radii that are tried for a phantom, and the spacing of its points.
_RADII, _SPACING = np.arange(0.055, 0.096, 0.005), 0.006
# A ball may lie anywhere. It looks the same however it is turned, so its turn is held.
_UNTURNED = Belief(np.zeros(6), ANYWHERE.covariance * np.repeat([1, 1e-6], 3))
# A channel is odd if it leaves this many times the usual channel's residual, and this share of its own amplitude.
_ODD, _ODD_SHARE, _MOST_ODD = 12.0, 0.3, 0.1

_MESSAGES = {
    "empty": "There is next to no signal, so the helmet seems to be empty. If it is not, check the polarising coil.",
    "phantom": "The object in the helmet is an evenly filled ball, so it seems to be the phantom and not a head.",
    "another head": (
        "The object in the helmet does not have the shape of the imaged head, so it seems to be another person's. "
        "Check that you chose this subject's scan. If you did, have them lie as they did then and keep still, and try "
        "again."
    ),
}


def require_same_head(
    short: ShortScan, head: ImagedHead, navigators: NavigatorFit | None, lines: LineFit | None
) -> None:
    """Raise `HeadNotFound` unless these fits show the `head`. The lines decide, if there are any."""
    if suspect := _by_lines(short, head, lines) if lines else _by_navigators(short, head, navigators):
        raise HeadNotFound(suspect, _MESSAGES[suspect])


def _by_lines(short: ShortScan, head: ImagedHead, lines: LineFit) -> str | None:
    if _is_faint(lines):
        return "empty"
    if lines.converged and shape_misfit(short, lines) <= _MOST_MISFIT and not _is_deformed(head, lines):
        return None
    return "phantom" if _lines_show_a_ball(short, head, lines) else "another head"


def _by_navigators(short: ShortScan, head: ImagedHead, navigators: NavigatorFit | None) -> str | None:
    if navigators is None or navigators.strength < _FAINTEST:
        return "empty"
    if navigators.misfit <= _MOST_NAVIGATOR_MISFIT * navigators.allowed:
        return None
    ball = fit_navigators(short, _ball(head, 0.07), _UNTURNED, None)
    return "phantom" if ball and ball.misfit < navigators.misfit / 2 else "another head"


def deformation(head: ImagedHead, lines: LineFit) -> float:
    """How far the fit had to warp the head, as the root mean square around the brain, in metres."""
    return float(np.linalg.norm(head.body.terms(head.brain) @ lines.warp.T) / np.sqrt(len(head.brain)))


def _is_deformed(head: ImagedHead, lines: LineFit) -> bool:
    """A similar head can be warped until it fits, but only by far more than the calibration can be wrong."""
    return bool(np.mean(lines.values.warp**2) > _UNLIKELY_WARP**2 and deformation(head, lines) > _HARMLESS_WARP)


def _is_faint(lines: LineFit) -> bool:
    """A file may have units of its own, so a weak signal that is far above its noise still counts."""
    is_weak = not lines.predicted.any() or np.exp(lines.values.shading[0].real) < _FAINTEST
    return bool(is_weak and np.mean(np.abs(lines.predicted) ** 2) < 1)


def shape_misfit(short: ShortScan, fit: LineFit) -> float:
    """The share of the signal's amplitude that a fit leaves unexplained, in the samples that show the shape.

    Each line counts by the median of all, so that a burst in one or two does not pass for another head.
    """
    across = np.linalg.norm(short.scan.cycles[fit.lines] / short.view[1:], axis=1)
    shows_shape = np.hypot(across[:, None], cycles(fit.measured.shape[2]) / short.view[0]) > _SHAPE
    left, signal = (
        np.sum(np.abs(each) ** 2 * shows_shape[:, None], axis=(1, 2), dtype=float)
        for each in (fit.measured - fit.predicted, fit.measured)
    )
    noise = shows_shape.sum(axis=1) * fit.measured.shape[1]
    shares = (left - _NOISE * noise) / np.maximum(signal - noise, noise + 1)
    return float(np.sqrt(max(np.quantile(shares, 0.5, weights=np.sqrt(signal), method="inverted_cdf"), 0)))


def _ball(head: ImagedHead, radius: float) -> Body:
    return Body.ball(head.body.polarising.pivot, radius, _SPACING)


def _lines_show_a_ball(short: ShortScan, head: ImagedHead, as_head: LineFit) -> bool:
    def left(body: Body, prior: Belief, start: LineFit | None) -> float:
        fit = fit_lines(short, body, ROUGH_LEVELS[1], prior, start)
        return float(np.linalg.norm(fit.measured - fit.predicted)) if fit else np.inf

    start = fit_lines(short, _ball(head, float(np.median(_RADII))), ROUGH_LEVELS[0], _UNTURNED, None)
    # A head is not far from round, so a ball must fit clearly better.
    as_ball = min(left(_ball(head, radius), _UNTURNED, start) for radius in _RADII)
    return as_ball < left(head.body, ANYWHERE, as_head) / 2


def odd_channels(short: ShortScan, fit: LineFit | None) -> tuple[str, ...]:
    """The names of a few channels that disagree with a fit which the others follow, as when one has failed since."""
    if fit is None:
        return ()
    own = short.whitener(np.eye(len(short.scan.channels)))
    own = (own / np.linalg.norm(own, axis=0)).conj().T.astype(np.complex64)
    left, signal = (
        np.sum(np.abs(own @ each) ** 2, axis=(0, 2)) for each in (fit.measured - fit.predicted, fit.predicted)
    )
    odd = np.flatnonzero((left > _ODD * np.median(left)) & (left > _ODD_SHARE**2 * signal))
    return tuple(short.scan.channels[i] for i in odd) if len(odd) <= _MOST_ODD * len(left) else ()
