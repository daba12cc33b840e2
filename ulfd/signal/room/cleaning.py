"""Taking the room's interference out of a scan, and describing the noise that is left.

1. `quiet.py` finds the few patterns in which the room reaches the channels.
2. `tones.py` measures each tone in each shot, and it is subtracted there. The error of that is noise in the tone's own
   patterns and slices.
3. `bursts.py` subtracts bursts from the shots that they hit, if the signal is weak there.
4. Other broadband noise cannot be told from the signal. Its patterns get less weight instead.
5. A shot in which every channel is noisier than usual gets less weight as a whole.

A scan from a quiet room goes through unchanged.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ulfd.signal.fourier import cycles, hann, to_image
from ulfd.signal.noise import Noise, Unevenness, estimate_covariance, noise_samples, own_noise
from ulfd.signal.room.bursts import Bursts
from ulfd.signal.room.quiet import PREDICTABLE, Patterns, Shots
from ulfd.signal.room.sources import Interference, Source, Spectrum, broadband_sources
from ulfd.signal.room.tone_search import Records
from ulfd.signal.room.tones import Device, find_tones
from ulfd.signal.scan import Scan

# A little of the signal is taken for each tone. That error is the same in every repeat of a line, and so does not
# average away as noise would. The leftover's variance is multiplied by this to allow for it.
REPEATED_ERROR = 4.0
# One slice of the object's edge is no stronger than all of it. So a tone is the room's if it has this many times the
# variance of the strongest pattern of the edge, and this many times the noise's, under which an edge could hide.
_BEYOND_EDGES, _BEYOND_WEAK_EDGES = 3.0, 15.0
# A shot gets less weight if its noise variance is this many times the usual one, and beyond chance. Its other
# patterns must then hold no more than the second factor times what its calm ones do.
_NOISIER, _EVEN = 1.5, 2.5
# The pattern of a burst that shows only under the signal is known to a tenth, so this share of its power stays in its
# line. If no more than the second share of the shots have such bursts, the scan can do without them.
_MISSED_SHARE, _FEW_SHOTS = 0.01, 0.05
# With fewer samples a line or fewer channels than this, interference cannot be told from the signal.
_FEWEST_SAMPLES, _FEWEST_CHANNELS = 12, 4


def without_interference(scan: Scan, distant: np.ndarray | None = None) -> tuple[Scan, Noise, Interference]:
    """The scan with its tones subtracted, the noise that it then has, and what was found in the room.

    Give it shot by shot if you can, and without channels whose samples are not numbers. Its navigators stay as they
    are, because their signal is itself a tone; `Noise.of_navigators` allows for that. If the patterns
    (C, any) of `distant` sources are given, short bursts are found even where the signal is strong.
    """
    if (
        scan.matrix[0] < _FEWEST_SAMPLES
        or len(scan.channels) < _FEWEST_CHANNELS
        or not (shots := Shots(scan)).is_quiet.any()
    ):
        return scan, Noise(estimate_covariance(noise_samples(scan.averaged()))), Interference()
    patterns = Patterns(shots, distant)
    if (hidden := patterns.hidden_bursts()).any():
        shots.is_quiet |= hidden
        patterns = Patterns(shots, distant)
    records = Records(patterns.courses, shots.is_quiet * 1.0, shots.shifts)
    if not patterns.axes.size:
        noise, sources = _noise(scan, shots, patterns, records, patterns.courses, [])
        return scan, noise, _interference(sources, shots, scan, patterns, noise)
    signal = patterns.signal_variances()
    records = replace(records, weights=np.maximum(shots.measured / (1 + signal), hidden))
    # The mapping and the coarse image come from the lines that hold the most signal.
    importance = np.sqrt(signal.sum(axis=1) + 1) * ~shots.is_noise
    tones, devices = find_tones(records, importance, scan.sequence, partial(_is_of_the_room, shots, patterns))
    residual = patterns.courses - tones
    bursts = Bursts.of(records, residual, shots.is_noise, signal)
    cleaned = _less(shots, patterns, tones + bursts.removed) if devices or bursts.removed.any() else scan
    noise, loud = _noise(cleaned, shots, patterns, records, residual - bursts.removed, devices)
    broadband = broadband_sources(patterns, shots, records, residual, bursts, noise.covariance)
    assert noise.broadband is not None
    noise = replace(noise, broadband=np.hstack([noise.broadband, patterns.in_channels @ bursts.left]))
    noise = _with_hidden_bursts(noise, shots, np.sum(np.abs(residual) ** 2, axis=1) * hidden)
    sources = [*(_tone_source(device, patterns, scan) for device in devices), *broadband, *loud]
    return cleaned, noise, _interference(sources, shots, cleaned, patterns, noise)


def _interference(sources: list[Source], shots: Shots, cleaned: Scan, patterns: Patterns, noise: Noise) -> Interference:
    after = shots if cleaned is shots.scan else Shots(cleaned)
    own = own_noise(noise.covariance) * _flat_share(after.blocks[0], patterns)
    return Interference(tuple(sources), own, _spectrum(shots, after, noise, own))


def _flat_share(noise_shots: np.ndarray, patterns: Patterns) -> float:
    """The noise amplitude across most of the band, over its mean. A demodulator adds a little at the band's edges."""
    if not len(noise_shots):
        return 1.0
    powers = np.mean(
        np.abs(to_image(patterns.calm.conj().T / patterns.deviations @ noise_shots[:32], 1)) ** 2, axis=(0, 1)
    )
    return float(np.sqrt(np.median(powers) / powers.mean())) if powers.any() else 1.0


def _is_of_the_room(shots: Shots, patterns: Patterns, device: Device) -> bool:
    """Whether a tone is interference. A thin layer of the object, such as the scalp, can last as long as one."""
    powers = np.abs(device.amplitudes) ** 2
    of_lines = powers[~shots.is_noise].mean()
    if shots.is_noise.any() and powers[shots.is_noise].mean() > 0.5 * of_lines:
        return True
    if np.linalg.norm(device.patterns) ** 2 > max(_BEYOND_EDGES * patterns.strongest_edge, _BEYOND_WEAK_EDGES):
        return True
    of_signal = shots.predictable(device.amplitudes[:, None, None], np.ones((len(powers), 1), bool))
    return of_signal is None or bool(of_signal[0] < PREDICTABLE * of_lines)


def _less(shots: Shots, patterns: Patterns, tones: np.ndarray) -> Scan:
    """The scan less the `tones` (S, r, R), which may include bursts."""
    scan, mixing = shots.scan, patterns.in_channels.astype(np.complex64)
    tones = tones * (shots.measured / shots.scales[:, None]).astype(np.float32)[:, None]
    parts = np.split(tones, np.cumsum([len(block) for block in shots.blocks[:-1]]))
    noise, lines, *later = (
        np.subtract(block, sums := mixing @ part, out=sums) for block, part in zip(shots.blocks, parts, strict=True)
    )
    return replace(
        scan,
        noise=np.hstack(list(noise)) if len(noise) else None,
        lines=lines,
        later=np.array(later) if later else None,
    )


def _noise(
    cleaned: Scan, shots: Shots, patterns: Patterns, records: Records, residual: np.ndarray, devices: list[Device]
) -> tuple[Noise, list[Source]]:
    """The noise of the `cleaned` scan, and a source for any shots in which all the channels are noisy."""
    samples, axes, deviations = (
        noise_samples(cleaned.averaged() if cleaned.noise is None else cleaned),
        patterns.axes,
        patterns.deviations[:, None],
    )
    if axes.size:
        # The patterns' share is known better from the lines. Plain noise stands in for it while the rest is estimated.
        plain = np.random.default_rng(0).normal(size=(axes.shape[1], samples.shape[1], 2)) @ [1, 1j] / np.sqrt(2)
        samples = samples + patterns.in_channels @ (plain - axes.conj().T @ (samples / deviations))
    # A channel whose noise shots are all zeros must not make the covariance singular.
    noise = Noise(estimate_covariance(samples) + np.diag((1e-5 * patterns.deviations) ** 2))
    if axes.size:
        lines = ~shots.is_noise
        powers, turned = np.linalg.eigh(records.take(lines).covariance(residual[lines]))
        broadband = patterns.in_channels @ turned * np.sqrt(np.maximum(powers - 1, 0))
        leftover = np.concatenate([np.zeros((0, *residual.shape[1:])), *(device.leftover for device in devices)])
        uneven = Unevenness(patterns.in_channels, np.sqrt(REPEATED_ERROR) * leftover) if devices else None
        # The navigators keep all that was subtracted, and get at most its whole power in their one frequency.
        is_changed = cleaned is not shots.scan
        tones = np.linalg.cholesky(records.covariance(patterns.courses - residual) + 1e-9 * np.eye(len(powers)))
        noise = replace(
            noise, broadband=broadband, uneven=uneven, tones=patterns.in_channels @ tones * 2 if is_changed else None
        )
    levels = _shot_levels(shots, patterns, noise)
    if levels.max() == 1:
        return noise, []
    size, share = np.sqrt(np.mean(levels[levels > 1] - 1) * noise.variances), np.mean(levels > 1)
    loud = Source("noisy shots", size, float(share), noise_factor=float(1 / np.mean(1 / levels)))
    return replace(noise, shot_variances=levels[cleaned.shot_lines]), [loud]


def _with_hidden_bursts(noise: Noise, shots: Shots, energies: np.ndarray) -> Noise:
    """The noise with less weight on the shots that have hidden bursts, of these `energies` (S, R), if those are few."""
    scan = shots.scan
    energies = energies.sum(axis=1)[~shots.is_noise][: len(scan.steps)]
    if not 0 < np.mean(energies > 0) <= _FEW_SHOTS:
        return noise
    added = _MISSED_SHARE * energies[scan.shot_lines] / len(scan.channels)
    return replace(noise, shot_variances=added + (1 if noise.shot_variances is None else noise.shot_variances))


def _shot_levels(shots: Shots, patterns: Patterns, noise: Noise) -> np.ndarray:
    """(L,): each line's noise variance over that of `noise`, or 1 where it is not clearly higher."""
    scan, calm = shots.scan, patterns.calm.conj().T / patterns.deviations
    calm, lines = calm[:: len(calm) // 16 + 1], slice(len(shots.blocks[0]), len(shots.blocks[0]) + len(scan.steps))
    is_quiet = shots.is_quiet[lines]
    counts = np.maximum(is_quiet.sum(axis=1), 1)
    powers = np.mean(np.abs(calm.astype(np.complex64) @ scan.lines) ** 2, axis=1) * scan.averages[:, None]
    powers = np.sum(powers * is_quiet, axis=1) / counts
    levels = powers / (np.vecdot(calm, calm @ noise.covariance).real.mean() + 1e-300)
    is_noisier = levels > _NOISIER + 6 / np.sqrt(counts * len(calm))
    if is_noisier.any():
        # A very strong signal reaches the calm patterns too, but then it is far stronger still in the others.
        outside = np.sum(patterns.energies_outside()[lines] * is_quiet, axis=1) / counts
        is_noisier &= outside < _EVEN * len(scan.channels) * powers
        # The calm patterns were chosen for holding the least, so they understate the noise of these very shots.
        levels *= np.maximum(outside / (len(scan.channels) * powers + 1e-30), 1)
    return np.where(is_noisier, levels, 1.0)


def _tone_source(device: Device, patterns: Patterns, scan: Scan) -> Source:
    larmor, dwell = scan.sequence.larmor, scan.sequence.dwell
    size = np.linalg.norm(patterns.in_channels @ device.patterns, axis=1)
    uneven = Unevenness(patterns.in_channels, np.sqrt(REPEATED_ERROR) * device.leftover)
    frequencies = larmor + device.places / dwell if larmor and dwell else None
    if frequencies is None:
        return Source("tone", size, device.share_on, uneven=uneven)
    if device.mains:
        # The harmonics, whose orders are now known, give the frequency better than the search for them did.
        mains = float(np.mean(frequencies / np.round(frequencies / device.mains)))
        return Source("mains", size, device.share_on, mains, len(frequencies), uneven=uneven)
    return Source("tone", size, device.share_on, float(frequencies[0]), uneven=uneven)


def _spectrum(before: Shots, after: Shots, noise: Noise, own: np.ndarray) -> Spectrum:
    """From the shots with the least signal, leaving out the echo's centre where that would show."""
    read, lines = before.scan.matrix[0], np.flatnonzero(~before.is_noise)
    chosen = lines[np.argsort(-before.radii[lines, read // 2], kind="stable")[: len(lines) // 2 + 1]]
    chosen = chosen[:: len(chosen) // 48 + 1]
    windows = (
        hann([read]) * np.clip(before.radii[chosen] / (0.3 * read) * 2 - 1, 0, 1) ** 2 * before.scales[chosen, None]
    )
    windows = (windows / np.sqrt(np.mean(windows**2 / before.scales[chosen, None] ** 2) + 1e-30)).astype(np.float32)

    def images(shots: Shots) -> np.ndarray:
        samples = np.array([shots.shot(index) for index in chosen]) * windows[:, None]
        return to_image(samples, 1).transpose(2, 1, 0)

    scaled = images(before) / own[:, None]
    whitened = np.array([whiten(rows) for whiten, rows in zip(noise.whiteners(read), images(after), strict=True)])
    whitened *= np.median(own_noise(noise.covariance) / own)
    return Spectrum(cycles(read) / read, *map(_typical_level, (scaled, whitened)))


def _typical_level(images: np.ndarray) -> np.ndarray:
    """The noise amplitude of the median channel, from (slices, C, shots). The object's edges reach only a few."""
    return np.sqrt(np.median(np.mean(np.abs(images) ** 2, axis=2), axis=1))
