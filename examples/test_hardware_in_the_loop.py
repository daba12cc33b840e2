"""A lab's own test against the simulator. Run it with `pytest -p ulfd_sim.testing`."""

import json
import subprocess
import sys

import numpy as np

import ulfd


def test_a_reversed_channel_does_no_harm(start_simulator, tmp_path):
    sequence = {"matrix": [32, 16, 16], "voxel_size": ["6 mm", "12 mm", "12 mm"]}
    simulator = start_simulator(sequence=sequence, snr=15, faults={"reversed": ["MEG 0611"]})
    config = {
        "store": "store",
        "sequence": sequence,
        "hardware": {"controller": simulator.controller, "readout": simulator.readout},
        "network": {"control": f"ipc://{tmp_path}/control", "publish": f"ipc://{tmp_path}/publish"},
    }
    (tmp_path / "ulfd.yaml").write_text(json.dumps(config))
    with subprocess.Popen([sys.executable, "-m", "ulfd", "serve", "--config", tmp_path / "ulfd.yaml"]) as daemon:
        try:
            with ulfd.Client(config["network"]["control"]) as client:
                calibration = client.calibration(timeout=120)
        finally:
            daemon.terminate()

    truth = simulator.truth()
    misses = calibration.to_array(truth["probe_voxels"]) - truth["probe_positions_m"]
    assert np.linalg.norm(misses, axis=1).max() < 0.5e-3
    assert [fault.channel for fault in calibration.channel_faults] == ["MEG 0611"]
