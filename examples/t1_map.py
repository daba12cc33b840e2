"""A T1 map on the simulator: `python examples/t1_map.py FOLDER`. docs/contrast.md goes through it.

It calibrates on a sphere, scans the adult with four polarising times, and draws the result as FOLDER/t1-map.png.
"""

import json
import subprocess
import sys
from pathlib import Path

import nibabel
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

POLARISING_TIMES = (0.12, 0.35, 1.2, 4.0)
# In millimetres in the array frame: the height of the slice that is drawn.
HEIGHT = 0


def run(folder, module, arguments):
    subprocess.run([sys.executable, "-m", module, *arguments.split()], cwd=folder, check=True)


def scan(folder):
    preparations = [{"polarising_time": time} for time in POLARISING_TIMES]
    head = {"phantom": {"shape": "adult", "falloff": 0.14}, "snr": 10, "preparations": preparations}
    (folder / "adult.yaml").write_text(json.dumps(head))
    run(folder, "ulfd_sim", "scan --set snr=20 --block 16 --out sphere.mrd")
    run(folder, "ulfd", "calibrate sphere.mrd --array neuromag306 --out calibration")
    run(folder, "ulfd_sim", "scan --config adult.yaml --acceleration 2 2 --navigator-every 15 --out adult.mrd")
    run(folder, "ulfd", "reconstruct adult.mrd --calibration calibration --orthogonal --out head.nii.gz")


def slice_of(path):
    """The horizontal slice at HEIGHT, with the nose up."""
    image = nibabel.load(path)
    return image.get_fdata()[:, :, round((HEIGHT - image.affine[2, 3]) / image.affine[2, 2])].T


def draw(folder):
    figure = Figure(figsize=(11, 7.4), layout="constrained")
    upper, lower = (
        part.subplots(1, count) for part, count in zip(figure.subfigures(2, height_ratios=(3, 4)), (4, 2), strict=True)
    )
    brightest = np.quantile(slice_of(folder / "head.nii.gz"), 0.995)
    for number, (axes, time) in enumerate(zip(upper, POLARISING_TIMES, strict=True)):
        axes.imshow(slice_of(folder / f"head_prep{number}.nii.gz"), "gray", vmin=0, vmax=brightest, origin="lower")
        axes.set_title(f"polarised for {time:g} s")
    for axes, (name, title, top) in zip(lower, [("t1", "T1", 800), ("t1_error", "its uncertainty", 80)], strict=True):
        milliseconds = np.ma.masked_equal(1e3 * slice_of(folder / f"head_{name}.nii.gz"), 0)
        shown = axes.imshow(
            milliseconds, colormaps["viridis"].with_extremes(bad="black"), vmin=0, vmax=top, origin="lower"
        )
        axes.figure.colorbar(shown, ax=axes, label="ms", extend="max")
        axes.set_title(title)
    for axes in (*upper, *lower):
        axes.set_axis_off()
    figure.savefig(folder / "t1-map.png", dpi=90)


if __name__ == "__main__":
    out = Path(sys.argv[1] if len(sys.argv) > 1 else "t1-map")
    out.mkdir(parents=True, exist_ok=True)
    scan(out)
    draw(out)
    print(f"Wrote {out / 't1-map.png'}")
