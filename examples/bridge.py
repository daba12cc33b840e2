"""The outline of a bridge to real electronics, with both devices in one process.

`acquire` stands where the electronics would be: it returns the flux of a drop of water in the middle of
the field of view, which precesses at the Larmor frequency in every shot.

Usage: python bridge.py CONTROLLER_ENDPOINT READOUT_ENDPOINT
"""

import itertools
import sys

import numpy as np

from ulfd_drivers import DeviceServer

CHANNELS = ["MEG 0111", "MEG 0121", "MEG 0131"]
RATE = 12_500.0


def acquire(sequence: dict, shot: dict) -> np.ndarray:
    times = sequence["first_sample_time"] + np.arange(sequence["samples"]) / RATE
    noise = np.random.default_rng(shot["shot"]).normal(0, 10, (len(CHANNELS), len(times)))
    return (noise + 1000 * (shot["kind"] != "noise") * np.cos(2 * np.pi * sequence["larmor"] * times)).astype("<i2")


controller = DeviceServer(sys.argv[1], {"type": "controller"})
readout = DeviceServer(
    sys.argv[2], {"type": "readout", "channels": CHANNELS, "sample_type": "int16", "sample_rate": RATE}
)
numbers, sequence = itertools.count(), {}
while True:
    for device in (readout, controller):
        request = device.receive(timeout=0.002) or {"type": None}
        if request["type"] == "configure":
            sequence = request
            device.send({"type": "ready", "id": request["id"]})
        elif request["type"] == "fire":
            controller.send({"type": "fired", "shot": request["shot"]})
            header = {"type": "data", "shot": request["shot"], "number": next(numbers)}
            readout.send(header, acquire(sequence, request).tobytes())
