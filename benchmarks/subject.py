"""An adult head in the realistic scanner, under a calibration on the sphere. SNR 5 unless it says noiseless."""

import sys
from dataclasses import replace
from functools import cache

import nibabel
import numpy as np

from common import MAGNETOMETERS, PICTURES, ROOT, SHARED, fit, largest_error, row, run
from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.options import Options
from ulfd.calibration.result import Calibration
from ulfd.formats.mrd.read import read_scan
from ulfd.formats.report.figures import comparison_figure, save_png
from ulfd.reconstruction.fourier_images import plain_image
from ulfd.reconstruction.reconstruct import Reconstruction
from ulfd.signal.shot_plan import accelerated_plan, full_plan, short_plan
from ulfd_sim.motion import Pose, moved
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC, TYPICAL_FLAWS, Jump, Motion, Phantom

sys.path.insert(0, str(ROOT / "tests"))
from heads import ADULT, Comparison, Sitting, reference_error

HEAD = Scene(MAGNETOMETERS, phantom=ADULT, physics=REALISTIC, flaws=TYPICAL_FLAWS)
# In all, 5 mm and 3°.
MOTION = Motion(
    drift=(0.001, -0.0015, -0.002),
    drift_deg=(0, 0.8, -0.8),
    nod_deg=1.2,
    jumps=(
        Jump(at=37, shift=(0.002, 0, -0.001), deg=(0, 0, 2)),
        Jump(at=215, shift=(-0.001, -0.002, 0), deg=(1, 1, 0)),
    ),
)
SCENES = {
    "still": HEAD,
    "moving": replace(HEAD, motion=MOTION),
    "train": replace(HEAD, sequence=HEAD.sequence.model_copy(update={"echoes": 4})),
}


@cache
def calibration() -> Calibration:
    sphere = replace(HEAD, phantom=Phantom())
    made = fit(sphere, sphere.scan(20, steps=short_plan(HEAD.matrix, HEAD.voxel_size, 300)), b0=None)
    row("the calibration: 300 lines at SNR 20", f"largest error {largest_error(sphere, made):.2f} mm")
    return made


@cache
def sitting(acceleration: int, kind: str) -> Sitting:
    scene = SCENES[kind]
    layout = scene.matrix, scene.voxel_size
    return Sitting(scene, full_plan(*layout) if acceleration == 1 else accelerated_plan(*layout, (acceleration,) * 2))


@cache
def result(acceleration: int, snr: float | None, kind: str) -> Reconstruction:
    return Reconstruction(sitting(acceleration, kind).scan(snr), calibration())


def noise(acceleration: int, kind: str = "still") -> tuple[float, float]:
    """In the brain, as a share of the image: measured against the noiseless one, and by the noise map."""
    noisy = result(acceleration, 5, kind)
    seen = Comparison(SCENES[kind], noisy.image)
    clean = Comparison.resampled(result(acceleration, None, kind).image, seen.points)[seen.brain]
    image = noisy.image.data[seen.brain]
    measured = np.std(image - clean * image.sum() / clean.sum())
    return measured / image.mean(), np.sqrt(np.mean(noisy.noise.data[seen.brain] ** 2)) / image.mean()


def quality(seen: Comparison) -> str:
    return f"error {seen.error:.1f} %; landmarks within {seen.landmark_errors().max():.2f} mm"


def full() -> None:
    seen = Comparison(HEAD, result(1, None, "still").image)
    plain = Comparison(HEAD, plain_image(sitting(1, "still").scan(None), calibration()))
    row("full scan, noiseless", quality(seen), "≤ 3 %; 0.3 mm")
    row("the same by a plain FFT and warping", quality(plain))
    for name, each in (("the model", seen), ("a plain FFT", plain)):
        air = (each.truth < 0.001) & (each.points[..., 2] > 0)
        fold = 100 * np.quantile(each.image[air], 0.999) / each.truth[each.head].mean()
        row(
            f"fold-over, as the brightest thousandth of the air around the crown, by {name}",
            f"{fold:.1f} % of the head",
        )


def quarter() -> None:
    row("a quarter of the lines, noiseless", quality(Comparison(HEAD, result(2, None, "still").image)), "≤ 3 %")
    (few, mapped), every = noise(2), noise(1)[0]
    row("its noise in the brain", f"{few:.2%}, {few / every:.2f}× the full scan's; its map says {mapped:.2%}", "≤ 2.3×")


def ninth() -> None:
    clean, noisy = (Comparison(HEAD, result(3, snr, "still").image).error for snr in (None, 5))
    row(
        "a ninth of the lines",
        f"error {clean:.1f} % noiseless, {noisy:.1f} % at SNR 5; noise {noise(3)[0] / noise(1)[0]:.1f}×",
    )
    names = {1: "Every line: 38 minutes", 2: "A quarter of the lines: 10 minutes", 3: "A ninth of the lines: 4 minutes"}
    images = {name: result(acceleration, 5, "still").image for acceleration, name in names.items()}
    save_png(
        comparison_figure(images, np.array([0.012, 0.02, 0.005]), np.array([0, 0.02, -0.035])),
        PICTURES / "acceleration.png",
    )


def movement() -> None:
    scene, moving, taken = SCENES["moving"], result(2, 5, "moving"), sitting(2, "moving")
    seen, still = Comparison(scene, moving.image), Comparison(HEAD, result(2, 5, "still").image)
    share = len(taken.scan(5).navigators.places) / (len(taken.poses) + len(taken.scan(5).navigators.places))
    most = np.linalg.norm(taken.poses, axis=2).max(axis=0)
    case = f"moves of up to {most[0] * 1e3:.1f} mm and {most[1]:.1f}°, a quarter of the lines, navigators {share:.1%}"
    row(case, f"{quality(seen)}; {seen.error / still.error:.2f}× the still head's", "≤ 1.3×; 0.4 mm")
    for errors, unit in zip(taken.track_errors(moving.track), (" mm", "°"), strict=True):
        median, most_lines, worst = np.quantile(errors, [0.5, 0.95, 1])
        row(
            "its track, by line",
            f"median {median:.2f}, 95 % within {most_lines:.2f}, worst {worst:.2f}{unit}",
            f"0.3{unit}",
        )


def echoes() -> None:
    scene = SCENES["train"]
    train, delays = result(2, 5, "train"), np.array(scene.sequence.echo_delays)
    seen = Comparison(scene, train.image)
    inside = moved(np.linalg.inv(Pose().matrix(ADULT)), seen.points[seen.brain])
    tissues, t2s = scene.anatomy.at(inside), np.array(scene.anatomy.t2s) * REALISTIC.t2
    # Voxels near the fluid, with its long T2, are mixtures.
    offsets = 0.005 * (np.argwhere(np.ones((3, 3, 3))) - 1)
    is_pure = np.max([scene.anatomy.at(inside + offset)[:, :2].sum(axis=1) for offset in offsets], axis=0) < 0.02
    is_pure &= tissues.sum(axis=1) > 0.5
    true_t2 = tissues[is_pure].sum(axis=1) / (tissues[is_pure] @ (1 / t2s))
    theory = np.linalg.norm(np.exp(-delays / np.median(true_t2)))
    gain = noise(2)[0] / noise(2, "train")[0]
    row(f"four echoes, {delays[1] * 1e3:.1f} ms apart", f"SNR gain {gain:.3f}; theory {theory:.3f}", "within 10 %")
    ratios = train.t2.data[seen.brain][is_pure] / true_t2
    # The map is zero where the echoes leave T2 too uncertain.
    left_out, ratios = np.mean(ratios == 0), ratios[ratios > 0]
    row(
        "their T2 in grey and white matter",
        f"median {np.median(ratios):.3f} of the true; rms error {np.std(ratios):.0%}; {left_out:.1%} left out",
        "10 %",
    )


def independent() -> None:
    sphere, head = (read_scan(SHARED / f"scans/maxwell-{name}.mrd") for name in ("sphere", "head"))
    made = calibrate(sphere, MAGNETOMETERS, Options())
    error = reference_error(Reconstruction(head, made).image, nibabel.load(SHARED / "scans/maxwell-head.nii.gz"))
    row("maxwell-head.mrd", f"error {error:.1f} %", "≤ 2.5 %")


if __name__ == "__main__":
    run(full, quarter, ninth, movement, echoes, independent)
