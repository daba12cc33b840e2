"""The yardstick for `ulfd calibrate`: a process that only reads an ISMRMRD file and transforms it."""

import sys

import h5py
import numpy as np
from scipy import fft

with h5py.File(sys.argv[1], "r") as file:
    records = file["dataset/data"][:]
records = records[records["head"]["flags"] & (1 << 18) == 0]
head = records["head"]
steps = head["idx"]["kspace_encode_step_1"], head["idx"]["kspace_encode_step_2"]
line_shape = int(head["active_channels"][0]), int(head["number_of_samples"][0])
kspace = np.zeros((*line_shape, steps[0].max() + 1, steps[1].max() + 1), np.complex64)
for floats, y, z in zip(records["data"], *steps, strict=True):
    kspace[:, :, y, z] = floats.view(np.complex64).reshape(line_shape)
print(abs(fft.ifftn(kspace, axes=(1, 2, 3), workers=-1)[0, 0, 0, 0]))
