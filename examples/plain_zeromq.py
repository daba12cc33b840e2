"""The same without the ulfd package, as a pattern for MATLAB or C++.

Usage: python plain_zeromq.py ENDPOINT
"""

import json
import sys

import numpy as np
import zmq

control = zmq.Context.instance().socket(zmq.REQ)
control.rcvtimeo, control.linger = 5000, 0
control.connect(sys.argv[1])


def request(command: str) -> tuple[dict, bytes]:
    control.send_json({"api": 1, "command": command})
    frames = control.recv_multipart()
    answer = json.loads(frames[0])
    if not answer["ok"]:
        sys.exit(answer["error"]["message"])
    return answer, frames[-1]


calibration = json.loads(request("calibration")[1])
calibration |= calibration.get("version_2", {})
mapping = calibration["mapping"]
print(calibration["id"], mapping["model"])
if mapping["model"] == "physical":
    polynomial = mapping["polynomial"]
    scaled = (np.array([10, 10, 10]) - polynomial["centre"]) / polynomial["scale"]
    print(
        "voxel (10, 10, 10) is at", polynomial["coefficients_m"] @ np.prod(scaled ** polynomial["powers"], axis=1), "m"
    )
else:
    print(mapping["coefficients"])

description, voxels = request("image")
image = np.frombuffer(voxels, "<f4").reshape(description["shape"])
brightest = np.unravel_index(image.argmax(), image.shape)
print(description["scan_id"], "is brightest at", (description["affine"] @ np.append(brightest, 1))[:3], "m")
