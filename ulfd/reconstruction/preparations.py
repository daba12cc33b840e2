"""The images of a scan's other preparations, once that of the main one has placed and followed the head."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ulfd.calibration.transfer import has_eddy_field
from ulfd.fit.problem import Problem
from ulfd.reconstruction.eddy_field import echo_field, offset_of
from ulfd.reconstruction.image_fit import EXACT, ROUGH, ImageFit
from ulfd.reconstruction.motion.shared_track import SharedTrack
from ulfd.reconstruction.problem import with_lines
from ulfd.reconstruction.solving import noise_image, noise_of, settle, windowed_echoes
from ulfd.signal.combine import Window

# The solver's tolerance, as a share of the main image. Its last steps settle only noise: on the simulated adult, a
# tolerance of `EXACT` moves the median T1 by under 1 %, and takes half as long again.
_TOLERANCE = 2 * EXACT


@dataclass(frozen=True)
class OtherImage:
    """The result for a preparation other than the main one.

    windows:   the complex image of each echo, on the main image's voxels
    deviation: the standard deviation of one echo's voxels, if its lines give it another noise than the main image has
    misfit:    what is unexplained, as a share of the main preparation's signal
    is_placed: whether the shift that the eddy field gives it is known. If not, the most similar preparation's stands in
    """

    windows: np.ndarray
    deviation: np.ndarray | None
    misfit: float
    is_placed: bool


class _Lines(NamedTuple):
    """One preparation's lines: their `indices` in the whole scan, and their `problem`.

    `aligned` moves an image of them onto the main one, where another eddy field has stretched it.
    """

    number: int
    indices: np.ndarray
    problem: Problem
    aligned: Callable[[np.ndarray], np.ndarray]
    is_placed: bool


def other_images(whole: Problem, main: ImageFit, track: SharedTrack, window: Window) -> dict[int, OtherImage]:
    """The image of each preparation of the `whole` scan but the `main` one, which must be solved. Keys are numbers.

    The weakest comes first, because its contrast differs most. A head has few tissues, so each of the others is then
    nearly a mixture of that one and the main one. Solving from there takes only a few steps.
    """
    known, images, size = [main.image], {}, _signal(main.problem)
    for each in sorted(_other_lines(whole, main), key=lambda each: _signal(each.problem)):
        fit = main.sibling(each.problem, track.at(each.indices), known)
        track.settle_jumps(fit, each.indices)
        share = min(_signal(each.problem) / (size + 1e-30), 1)
        # An error does harm by its size beside the main image, so a weak image need not be as exact for its own size.
        misfit = settle(fit, fit.motion_corrected, False, min(_TOLERANCE / (share + 1e-9), ROUGH))
        windows = np.array(list(map(each.aligned, windowed_echoes(fit, window))))
        deviation = None if fit.has_lines_like(main) else noise_of(fit, noise_image(fit), window)[0]
        images[each.number] = OtherImage(windows, deviation, misfit * share, each.is_placed)
        known = [*known, fit.image][:2]
    return images


def _signal(problem: Problem) -> float:
    """The whitened size of the problem's most central line."""
    scan = problem.scan
    return float(np.linalg.norm(problem.noise.whitener(scan.lines[np.argmin(np.linalg.norm(scan.cycles, axis=1))])))


def _other_lines(whole: Problem, main: ImageFit) -> Iterator[_Lines]:
    """The lines of each other preparation, as they would be under the main one's eddy field.

    A preparation that switches its fields in another way leaves another eddy field in the walls, which shifts its image
    along the readout. That is measured in its own lines, as for a later echo.
    """
    scan, encoding, stated = whole.scan, main.model.encoding, main.scan.sequence.preparation(0)
    others = {number: scan.sequence.preparation(number) for number in scan.preparation_numbers}
    del others[scan.main_preparation]
    differs = has_eddy_field(encoding.scanner) and any(each.switching != stated.switching for each in others.values())
    first = last = echo_field(main.problem, encoding, offset_of(encoding)) if differs else None
    for number in sorted(others, key=lambda n: abs((others[n].evolution_time or 0) - (stated.evolution_time or 0))):
        indices = scan.lines_of(number)
        indices = indices[(np.abs(scan.cycles[indices]) <= main.scan.reach[1:]).all(axis=1)]
        problem, is_alike = with_lines(whole, indices), not differs or others[number].switching == stated.switching
        if is_alike or not (first and last):
            yield _Lines(number, indices, problem, np.asarray, is_alike)
            continue
        last = (own := echo_field(problem, encoding, last.offset)) or last
        read = scan.matrix[0]
        factors = encoding.readout_factors(read) / last.relative_to(first, encoding).readout_factors(read)
        problem = replace(problem, scan=replace(problem.scan, lines=problem.scan.lines * factors.astype(np.complex64)))
        aligned = partial(last.aligned, domain=main.model.domain, first=first)
        yield _Lines(number, indices, problem, aligned, own is not None)
