"""Following the Larmor frequency with navigators: shots taken with the gradients off."""

import numpy as np


def frequency_offset(navigator: np.ndarray, dwell: float) -> float | None:
    """How far above the nominal frequency a navigator (C, read) precesses, in Hz; None without signal."""
    navigator = np.nan_to_num(navigator.astype(complex), posinf=0, neginf=0)
    # Equal weights keep one loud, sick channel from deciding.
    navigator /= np.linalg.norm(navigator, axis=1, keepdims=True) + 1e-300
    read = navigator.shape[1]
    grid = np.fft.fftfreq(64 * read, dwell)
    power = np.mean(np.abs(np.fft.ifft(navigator, len(grid)) * len(grid)) ** 2, axis=0) / read
    # Beyond an eighth of the band, a line is more likely mains than a drifted magnet.
    peak = int(np.argmax(np.where(np.abs(grid) < 0.125 / dwell, power, 0)))
    if power[peak] < max(0.3, 5 / read):
        return None
    before, at, after = power[peak - 1], power[peak], power[(peak + 1) % len(grid)]
    return float(grid[peak] + grid[1] * (before - after) / (2 * (before - 2 * at + after)))


def undo_offset(line: np.ndarray, offset: float, times_since_phase_origin: np.ndarray) -> np.ndarray:
    return line * np.exp(2j * np.pi * offset * times_since_phase_origin).astype(np.complex64)
