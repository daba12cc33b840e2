"""A whole sitting, from the scan to brain sources: `python examples/dipoles.py FOLDER`. See docs/sources.md.

The subject is scanned, and then has four MEG runs. They move between the runs, so their head is located before each.
It needs Debian's mricron-data, for the subject. Everything is simulated.
"""

import json
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans, rotation, translation

from colin import Person

SCANNER = ["--set", "scanner=laboratory", "--set", "snr=5"]
DEVICE_TO_HEAD = translation(0.002, 0.01, 0.045) @ rotation(0.1, -0.04, 0.06)
# Where the head lies in each run, counted from where it lay in the scan: a shift in metres, and a turn in degrees.
RUNS = [
    {"shift": [0.001, 0, -0.002], "turn_deg": [1, 0, 0]},
    {"shift": [0.003, -0.002, -0.008], "turn_deg": [3, 1, -2]},
    {"shift": [-0.003, 0.001, -0.004], "turn_deg": [0, -2, 2]},
    {"shift": [0, -0.003, -0.010], "turn_deg": [-2, 0, 3]},
]


def run(module, *arguments):
    subprocess.run([sys.executable, "-m", module, *map(str, arguments)], check=True)


def simulate(path, phantom, *options):
    """Scan the person. Returns the truth: the transform from the phantom's own frame to the device's."""
    run("ulfd_sim", "scan", "--out", path, *SCANNER, "--set", f"phantom={json.dumps(phantom)}", *options)
    return np.array(json.loads(path.with_suffix(".json").read_text())["head_to_array"][0])


def scan_and_locate(person, folder):
    """Calibrate, image the person, and locate them in each run. Returns each run's truth, from their own frame."""
    run("ulfd_sim", "scan", "--out", folder / "sphere.mrd", "--block", 20, *SCANNER, "--set", "snr=20")
    run("ulfd", "calibrate", folder / "sphere.mrd", "--array", "neuromag306", "--out", folder / "calibration")
    to_phantom, calibration = person.write_phantom(folder / "person.nii"), ["--calibration", folder / "calibration"]
    phantom = {"shape": "volume", "file": str(folder / "person.nii"), "rotation_deg": [8, -4, 6], "falloff": 0.14}
    simulate(folder / "scan.mrd", phantom, "--acceleration", 2, 2, "--navigator-every", 15)
    run("ulfd", "reconstruct", folder / "scan.mrd", *calibration, "--out", folder / "head.nii.gz")
    truths = []
    for number, motion in enumerate(RUNS, 1):
        short, moved = (
            folder / f"short{number}.mrd",
            ["--set", f"motion={json.dumps(motion)}", "--set", f"seed={number}"],
        )
        truths.append(simulate(short, phantom, "--block", 6, "--navigator-every", 36, *moved) @ to_phantom)
        run(
            "ulfd", "locate", short, "--head", folder / "scan.mrd", *calibration, "--out", folder / f"pose{number}.json"
        )
    return truths


def head_model(subject, subjects):
    return mne.make_bem_solution(mne.make_bem_model(subject, conductivity=[0.3], subjects_dir=subjects))


def record(person, to_head, bem, trans, path, seed):
    """An evoked response with one dipole at each of four times, all in the outer part of the brain."""
    random, brain = np.random.default_rng(seed), person.brain_points()
    depths = -person.distance_to_inner_skull(brain)
    places = random.permutation(brain[(depths > 12) & (depths < 20) & (brain[:, 2] > 0)])[:4]
    across = np.cross(places - brain.mean(axis=0), random.normal(size=places.shape))
    across = apply_trans(to_head, across / np.linalg.norm(across, axis=1, keepdims=True), move=False)
    info = mne.channels.read_meg_canonical_info("neuromag")
    info["dev_head_t"] = mne.Transform("meg", "head", DEVICE_TO_HEAD)
    times = np.arange(4) / info["sfreq"]
    dipoles = mne.Dipole(times, apply_trans(to_head, places), np.full(4, 50e-9), across, np.ones(4))
    forward, sources = mne.make_forward_dipole(dipoles, bem, info, trans)
    evoked = mne.simulation.simulate_evoked(forward, sources, info, nave=np.inf)
    evoked.data += random.normal(size=evoked.data.shape) * np.sqrt(mne.make_ad_hoc_cov(info).data)[:, None] / 10
    evoked.save(path, overwrite=True)
    return evoked, dipoles.pos


def main(folder):
    mne.set_log_level("error")
    subjects, person = folder / "subjects", Person()
    # What FreeSurfer would have made of this person's T1.
    to_mri = person.write_subject(subjects / "colin", defaced=True)
    vertices, triangles = person.inner_skull()
    (subjects / "colin/bem").mkdir(exist_ok=True)
    mne.write_surface(
        subjects / "colin/bem/inner_skull.surf", 1e3 * apply_trans(to_mri, vertices), triangles, overwrite=True
    )

    # There are no head-position coils, so every recording states the same head position, which is right for none.
    bem, runs = head_model("colin", subjects), {}
    for number, truth in enumerate(scan_and_locate(person, folder), 1):
        true_trans = mne.Transform("head", "mri", to_mri @ np.linalg.inv(DEVICE_TO_HEAD @ truth))
        recording = folder / f"run{number}-ave.fif"
        runs[recording] = true_trans, *record(person, DEVICE_TO_HEAD @ truth, bem, true_trans, recording, number)

    # Simulated files carry no times, so each recording takes the pose that has the same place in the list.
    located = [part for number in range(1, len(RUNS) + 1) for part in ("--located", folder / f"pose{number}.json")]
    export = ["ulfd", "export-mne", folder / "head.nii.gz", *runs, *located, "--out", subjects, "--overwrite"]
    run(*export, "--subject", "colin", "--mri", subjects / "colin/mri/T1.mgz")
    run(*export, "--subject", "no-mri")

    def fitted(evoked, model, trans):
        return mne.fit_dipole(evoked, mne.make_ad_hoc_cov(evoked.info), model, trans)[0].pos

    misses, fitted_skull = defaultdict(list), head_model("no-mri", subjects)
    for recording, (true_trans, evoked, true_places) in runs.items():
        trans = mne.read_trans(subjects / f"colin/colin-{recording.stem}-trans.fif")
        on_the_mri = apply_trans(true_trans, true_places)
        ideal, registered = (apply_trans(each, fitted(evoked, bem, each)) for each in (true_trans, trans))
        # Without an MRI, the anatomy is the image itself, and the sources are judged in the head frame.
        without = fitted(evoked, fitted_skull, subjects / f"no-mri/no-mri-{recording.stem}-trans.fif")
        misses["with the true transform"] += list(ideal - on_the_mri)
        misses["with ulfd's transform"] += list(registered - on_the_mri)
        misses["added by the co-registration"] += list(registered - ideal)
        misses["with no MRI, in the fitted skull"] += list(without - true_places)
    errors = {name: 1e3 * np.linalg.norm(each, axis=1) for name, each in misses.items()}
    for name, each in errors.items():
        print(f"Error {name}: mean {each.mean():.2f} mm, worst {each.max():.2f} mm")
    return errors


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "ulfd-dipoles").absolute())
