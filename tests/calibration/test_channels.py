import numpy as np

from conftest import fit, worst_mm
from ulfd_sim.scene import complex_noise


def test_sick_channels_are_named_and_left_out(six_mm):
    scan, random = six_mm.scan(5), np.random.default_rng(1)
    noise = scan.noise[0].std() * complex_noise(random, scan.lines[:, 0].shape)
    scan.lines[:, 5] = noise
    scan.lines[:, 20] *= -1
    scan.lines[:, 40] += 10 * noise[::-1]
    scan.noise[40] *= 10
    scan.lines[:, [60, 61]] = scan.lines[:, [61, 60]]
    scan.lines[3, 70, 2] = np.nan
    parts = scan.lines.view(np.float32)[:, 80]
    np.clip(parts, -(limit := 0.03 * np.abs(parts).max()), limit, out=parts)
    calibration = fit(six_mm, scan)
    expected = {5: "dead", 20: "reversed", 40: "noisy", 60: "swapped", 61: "swapped", 70: "dead", 80: "saturated"}
    assert {scan.channels.index(fault.channel): fault.reason for fault in calibration.channel_faults} == expected
    assert worst_mm(six_mm, calibration) < 0.35
