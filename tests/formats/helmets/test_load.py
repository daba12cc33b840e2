import csv

import mne
import numpy as np
import pytest

from ulfd.errors import InputError, UlfdWarning
from ulfd.formats.helmets.load import load_array

TABLE = """name,x (mm),y (mm),z (mm),nx,ny,nz,kind,outline,size (mm),baseline (mm)
A 1,10.5,0,100,0,0,1,magnetometer,square,21,
Ö 2,-100,2.25,0,-1,0,0,axial,round,18,50
"""


def loaded(tmp_path, content, name="helmet.csv"):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return load_array(name, folder=tmp_path)


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.replace(",", "\t").encode("utf-16"),
        TABLE.encode("utf-16-le"),
        TABLE.replace(",", ";").replace(".", ",").replace("\n", "\r\n"),
        "Our helmet, by name,,\n,,,\n\n" + TABLE.replace("\nÖ", "\n,,,,\n# spare\nÖ"),
        TABLE.replace(" (mm)", "").replace("\nA 1", "\n,mm,mm,mm,,,,,,[mm],\nA 1"),
        TABLE.upper().replace("(MM)", "[mm]"),
        TABLE.replace(" (mm)", "_mm").replace(",", " , "),
        TABLE.replace("x (mm)", "x (cm)").replace("10.5", "1.05").replace("-100", "−10"),
    ],
)
def test_tables_read_alike_however_they_were_saved(tmp_path, content):
    array = loaded(tmp_path, content)
    np.testing.assert_allclose(array.positions, [[0.0105, 0, 0.1], [-0.1, 0.00225, 0]])
    assert array.fingerprint() == loaded(tmp_path, TABLE).fingerprint()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace(" (mm)", ""), "line 2.*State the unit"),
        (TABLE.replace("x (mm)", "x (m)"), "Are these millimetres"),
        (TABLE.replace("nz", "other"), "no column nz"),
        (TABLE.replace("2.25", "two"), "line 3: column y holds 'two'"),
        (TABLE.replace("2.25", "2,25"), "line 3.*more cells"),
        (TABLE.replace("Ö 2", "a1"), "names a channel twice"),
        (TABLE.replace("axial", "planar"), "needs an x axis"),
        (TABLE.replace("-1,0,0", "0,0,0"), "unit vector"),
        (TABLE.encode("cp1252"), "Save the file as UTF-8"),
        (b"PK\x03\x04", "Save it as CSV"),
        ("", "no column"),
    ],
)
def test_wrong_tables_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, content)


def test_mnes_own_table_layout_is_read(tmp_path):
    info = mne.channels.read_meg_canonical_info("neuromag", verbose="error")
    with (tmp_path / "mne.csv").open("w") as file:
        writer = csv.writer(file)
        writer.writerow(["name", "coil_type", *"xyz", *(f"e{a}_{b}" for a in "xyz" for b in "xyz")])
        writer.writerows([channel["ch_name"], channel["coil_type"], *channel["loc"]] for channel in info["chs"])
    assert load_array("mne.csv", folder=tmp_path).fingerprint() == load_array("neuromag306").fingerprint()


def test_custom_loops_in_yaml(tmp_path):
    text = """
units: mm
coils:
  own: {loops: [{vertices: [[10, 10, 0], [-10, 10, 0], [-10, -10, 0], [10, -10, 0]]}]}
  standard: {kind: magnetometer, outline: square, size: 2 cm}
sensors:
  - {name: 0113, coil: own, position: [0, 0, 0.1 m], normal: [0, 0, 1], x_axis: [1, 0, 0]}
  - {name: no, coil: 3024, position: [0, 50, 100], normal: [0, 0, 1], bad: yes}
"""
    custom = loaded(tmp_path, text, "a.yaml")
    assert (custom.names, custom.ignored) == (("0113",), ("no",))
    assert custom.fingerprint() == loaded(tmp_path, text.replace("coil: own", "coil: standard"), "a.yaml").fingerprint()


def test_recordings_give_their_meg_channels(shared):
    assert len(load_array(str(shared / "mne/test-ave.fif.gz"))) == 306
    ctf = load_array(str(shared / "mne/test_ctf_comp_raw.fif"))
    assert len(ctf) == 274
    assert {sensor.coil for sensor in ctf.sensors} == {"18 mm round axial gradiometer, 50 mm baseline"}


def test_bads_and_old_coil_types(shared, tmp_path):
    info = mne.io.read_info(shared / "mne/test-ave.fif.gz", verbose="error")
    info["bads"] = ["MEG 0113"]
    for channel in info["chs"]:
        channel["coil_type"] = 3022 if channel["coil_type"] == 3024 else channel["coil_type"]
    mne.io.write_info(tmp_path / "old.fif", info)
    with pytest.warns(UlfdWarning, match="3022=3024"):
        assert "MEG 0113" not in load_array("old.fif", folder=tmp_path).names
    corrected = load_array("old.fif", coil_types={3022: 3024}, folder=tmp_path)
    assert corrected.fingerprint() == load_array(str(shared / "mne/test-ave.fif.gz"), ["MEG0113"]).fingerprint()
