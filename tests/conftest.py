import io
import os
import subprocess
import sys
import tarfile
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import hypothesis
import numpy as np
import pytest

from rig import SMALL_SCANNER, Rig
from ulfd.calibration.calibrate import calibrate
from ulfd.calibration.options import Options
from ulfd.daemon.config import SequenceSettings
from ulfd.signal.shots import Shot
from ulfd_sim.scene import Scene
from ulfd_sim.settings import REALISTIC, Phantom, Physics, SimulatedArray, TrueGeometry
from ulfd_sim.sources import ContinuousSignal
from ulfd_sim.testing import Simulator

ROOT = Path(__file__).resolve().parent.parent
# The commit of each release that must keep working.
RELEASES = {"0.1.0": "8b60a14", "0.2.0": "3825934"}
LONGEST_FILES = ("test_tutorials", "test_dipoles", "test_browser", "test_mne_export", "test_registration")
MAGNETOMETERS = SimulatedArray().load(ROOT)
SIX_MM = {"sequence": SequenceSettings(matrix=(32, 32, 32), voxel_size=(0.006, 0.006, 0.006))}
QUICK = {"sequence": SequenceSettings(matrix=(32, 16, 16), voxel_size=(0.006, 0.012, 0.012))}

# The parallel workers and the commands under test inherit this. Otherwise their BLAS threads fight for the cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=200)
hypothesis.settings.load_profile("seeded")


def fit(scene, scan, **options):
    return calibrate(scan, scene.array, Options(**{"b0": tuple(scene.b0), **options}))


def worst_mm(scene, calibration):
    assert calibration.accepted, calibration.reasons
    q, r = scene.probes
    return np.linalg.norm(calibration.to_array(q) - r, axis=1).max() * 1e3


def findings(calibration):
    """Everything that was measured of the scanner, by its key."""
    return {key: value for finding in calibration.solution.findings for key, value in finding.values.items()}


def quick_scene(geometry=None, phantom=None, sequence=None, **physics):
    """The small sequence with concomitant fields, unless told otherwise."""
    sequence = QUICK["sequence"].model_copy(update=sequence)
    physics = Physics(**{"concomitant": True} | physics)
    return Scene(MAGNETOMETERS, geometry or TrueGeometry(), phantom or Phantom(), sequence, physics)


def stating(scan, **changes):
    return replace(scan, sequence=replace(scan.sequence, **changes))


def brightest_spot(data, above=0.7):
    """The centroid of what stands clearly above the rest of the head."""
    excess = np.maximum(data - above * data.max(), 0)
    return excess[excess > 0] @ np.argwhere(excess > 0) / excess.sum()


def shots_of(scan):
    noise = [] if scan.noise is None else np.split(scan.noise, scan.noise.shape[1] // scan.matrix[0], axis=1)
    lines = [Shot("line", tuple(step), line) for step, line in zip(scan.steps, scan.lines, strict=True)]
    return [Shot("noise", (0, 0), shot) for shot in noise] + lines


def write_scan(path, scan):
    from ulfd.formats.mrd.write import write_shots

    write_shots(path, shots_of(scan), scan.channels, scan.matrix, scan.voxel_size, scan.sequence)
    return path


def command(*arguments, module="ulfd", status=0, env=None, **options):
    """Run a command as a user would, and check its exit status."""
    arguments = [sys.executable, "-m", module, *map(str, arguments)]
    done = subprocess.run(
        arguments, capture_output=True, text=True, timeout=600, env=os.environ | (env or {}), **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def earlier_release(version, folder):
    """Unpack its packages and examples, and give the environment in which its packages are the ones imported."""
    parts = ("ulfd", "sim", "drivers", "examples")
    archive = subprocess.run(["git", "archive", RELEASES[version], *parts], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this copy lacks the project's history")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return os.environ | {"PYTHONPATH": os.pathsep.join(str(folder / part) for part in ("", "sim", "drivers"))}


@pytest.fixture(scope="session")
def shared():
    folder = ROOT.parent / "shared" / "data"
    if not folder.exists():
        pytest.skip(f"the reference data are not at {folder}")
    return folder


@pytest.fixture(scope="session")
def quick():
    return Scene(MAGNETOMETERS, **QUICK)


@pytest.fixture(scope="session")
def quick_signal(quick):
    return ContinuousSignal(quick, on_grid=True)


@pytest.fixture(scope="session")
def quick_calibration(quick):
    return fit(quick, quick.scan(15))


@pytest.fixture(scope="session")
def six_mm():
    return Scene(MAGNETOMETERS, **SIX_MM)


@pytest.fixture(scope="session")
def distorted():
    return Scene(MAGNETOMETERS, TrueGeometry(distortion=0.2), Phantom(radius=0.08), **SIX_MM)


@pytest.fixture(scope="session")
def realistic():
    return Scene(MAGNETOMETERS, physics=REALISTIC, **QUICK)


@pytest.fixture(scope="session")
def physical_calibration(realistic):
    return fit(realistic, realistic.scan(25), b0=None)


@pytest.fixture
def start_rig(tmp_path):
    with ExitStack() as stack:
        yield lambda simulator=None, **config: stack.enter_context(Rig(tmp_path, simulator, **config))


@pytest.fixture(scope="module")
def shared_simulator(tmp_path_factory):
    with Simulator(
        tmp_path_factory.mktemp("simulator"), SMALL_SCANNER | {"readout": {"samples": "demodulated"}}
    ) as simulator:
        yield simulator


@pytest.fixture
def simulator(shared_simulator):
    shared_simulator.set(pace="flat-out")
    return shared_simulator


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # Labs copy the examples, so those carry no marks of ours.
    for item in items:
        if item.path.parent == ROOT / "examples":
            item.add_marker(pytest.mark.slow)
    # A long file that came last would leave the other workers idle.
    items.sort(key=lambda item: item.path.stem not in LONGEST_FILES)
