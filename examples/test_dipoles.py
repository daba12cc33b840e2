import hashlib

import mne
import pytest

import dipoles
from colin import MISSING, TEMPLATES


@pytest.mark.skipif(not TEMPLATES.exists(), reason=MISSING)
def test_sources_land_on_the_right_anatomy(tmp_path, monkeypatch):
    def anatomy():
        return {path: hashlib.sha256(path.read_bytes()).digest() for path in tmp_path.glob("subjects/colin/*/*")}

    def run(*arguments, run=dipoles.run):
        before = anatomy()
        run(*arguments)
        assert anatomy() == before

    monkeypatch.setattr(dipoles, "run", run)
    errors = dipoles.main(tmp_path)
    assert errors["added by the co-registration"].max() < 0.7
    assert errors["with no MRI, in the fitted skull"].max() < 1.5

    subjects = tmp_path / "subjects"
    bem, trans = dipoles.head_model("no-mri", subjects), subjects / "no-mri/no-mri-run1-ave-trans.fif"
    sources = mne.setup_volume_source_space(
        "no-mri", 10, "T1.mgz", bem=bem, subjects_dir=subjects, add_interpolator=False
    )
    assert mne.make_forward_solution(tmp_path / "run1-ave.fif", trans, sources, bem)["nsource"] > 1200
