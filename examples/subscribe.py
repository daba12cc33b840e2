"""A control-room script: take the calibration, and save each image as NIfTI.

Usage: python subscribe.py [ENDPOINT]
"""

import sys

import ulfd

with ulfd.Client(*sys.argv[1:]) as client:
    calibration = client.calibration(timeout=600)
    centre = [side // 2 for side in calibration.matrix]
    print(f"{calibration.id} puts the central voxel at {calibration.to_array(centre).round(5)} m")

    # Leave the time-out away to wait for images for ever.
    for image in client.images(timeout=1):
        image.save(f"{image.scan_id}.nii.gz")
        print(f"{image.scan_id} with {image.calibration_id}", "(STALE)" if image.calibration_stale else "")
