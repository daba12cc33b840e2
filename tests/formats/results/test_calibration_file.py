import json

import numpy as np
import pytest

import ulfd
from ulfd.formats.results.calibration_file import save_calibration


def test_a_calibration_survives_its_file(tmp_path, quick, quick_calibration):
    path = save_calibration(quick_calibration, tmp_path)
    loaded, q = ulfd.load_calibration(tmp_path), quick.probes[0]
    np.testing.assert_array_equal(loaded.to_array(q), quick_calibration.to_array(q))
    np.testing.assert_allclose(loaded.uncertainty(q), quick_calibration.uncertainty(q))
    assert loaded.array.fingerprint() == quick.array.fingerprint()
    document = json.loads(path.read_text())
    for text, message in [
        (json.dumps(document | {"version": 3}), "Upgrade"),
        (path.read_text()[:900], "not a whole"),
        ("[]", "not a whole"),
    ]:
        path.write_text(text)
        with pytest.raises(ulfd.InputError, match=message):
            ulfd.load_calibration(path)
