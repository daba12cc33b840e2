import gzip
import json
from datetime import UTC, date, datetime
from pathlib import Path

import mne
import nibabel
import numpy as np
import pytest
from nibabel.affines import apply_affine

from colin import Person
from conftest import command
from people import POSE, density_of, image_of, needs_colin
from recordings import MEASURED, digitised, write_recording
from sittings import CUBE, START, heard, largest_gap, moved, read_back, validator_errors, write_image, write_pose
from ulfd.errors import InputError, UlfdError
from ulfd.formats.results.bids.anonymity import anonymise_recording, days_back, shifts_file
from ulfd.formats.results.bids.data_set import draft_of
from ulfd.formats.results.bids.export import Request, export_to_bids
from ulfd.formats.results.bids.layout import Layout
from ulfd.formats.results.coregistration import Sources
from ulfd.formats.results.nifti import read_calibrated_nifti
from ulfd.volumes import Volume

SECRET = "Virtanen"


def contents(root):
    return {path.relative_to(root): path.is_file() and path.read_bytes() for path in root.rglob("*")}


def exported(image, recordings, root, *labels, anonymise=False):
    with heard() as said:
        request = Request(Sources(image, recordings), root, Layout(*labels), anonymise)
        outcome = export_to_bids(*read_calibrated_nifti(image), request)
    return outcome.figures["recordings"], " ".join(said)


def named(info):
    digitised(info)
    info["subject_info"] = {"last_name": SECRET, "his_id": SECRET, "birthday": date(1990, 3, 4)}
    info["experimenter"] = info["description"] = SECRET
    stamp = {"version": 65539, "machid": np.array([7, 7], np.int32), "secs": int(START), "usecs": 0}
    vector = {"nrow": 1, "ncol": 1, "row_names": None, "col_names": info.ch_names[:1], "data": np.ones((1, 1))}
    with info._unlock():
        info["acq_pars"] = f"/data/{SECRET}"
        info["hpi_meas"] = [{"block_id": stamp, "hpi_coils": [{"number": 1, "coil_freq": 300.0}]}]
        info["projs"] = [mne.Projection(data=vector, desc=f"{SECRET}.fif : PCA-v1")]


def test_files_are_added_and_tables_extended_in_their_own_style(tmp_path):
    table = b"\xef\xbb\xbfparticipant_id\tgroup\tage\r\nsub-01\tcontrol\t31"
    (tmp_path / "participants.tsv").write_bytes(table)
    for name in ("README.md", "dataset_description.json"):
        (tmp_path / name).write_text("mine")
    with draft_of(tmp_path) as draft:
        (draft / "participants.tsv").write_text("participant_id\tage\tsex\nsub-01\t99\tF\nsub-02\t40\tM\n")
        for name in ("README", "dataset_description.json", "new.txt"):
            (draft / name).write_text("ours")
    assert {str(path): content for path, content in contents(tmp_path).items()} == {
        "participants.tsv": table + b"\r\nsub-02\tn/a\t40\r\n",
        "README.md": b"mine",
        "dataset_description.json": b"mine",
        "new.txt": b"ours",
    }


@pytest.mark.parametrize("last", ["z_run-01.txt", "z_scans.tsv"])
def test_a_failure_at_the_last_file_leaves_the_data_set_as_it_was(tmp_path, last):
    (tmp_path / "participants.tsv").write_text("participant_id\nsub-01\n")
    (tmp_path / last).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(UlfdError, match=last), draft_of(tmp_path) as draft:
        (draft / "sub-02/meg").mkdir(parents=True)
        for name in ("participants.tsv", "sub-02/meg/a.txt", last):
            (draft / name).write_text("participant_id\nsub-02\n")
    assert contents(tmp_path) == before
    with pytest.raises(KeyboardInterrupt), draft_of(tmp_path / "new/set"):
        raise KeyboardInterrupt
    assert contents(tmp_path) == before


def test_a_subjects_shift_is_kept_outside_the_data_set_and_missed_if_lost(tmp_path):
    root, day = tmp_path / "study", datetime.fromtimestamp(START, UTC)
    days = days_back(root, "01", day, False)
    assert 111 < days / 365.25 < 122 and days_back(root, "01", None, True) == days and not root.exists()
    shifts_file(root).unlink()
    with pytest.raises(InputError, match=r"study-date-shifts\.json"):
        days_back(root, "01", day, True)


def test_a_filtered_recording_keeps_no_name_and_no_true_date(tmp_path):
    raw = mne.io.read_raw(write_recording(tmp_path, filtered=True, change=named, began=START), verbose="error")
    anonymise_recording(raw, "meg", 42000)
    raw.save(tmp_path / "out_raw.fif", verbose="error")
    content, info = (tmp_path / "out_raw.fif").read_bytes(), mne.io.read_info(tmp_path / "out_raw.fif", verbose="error")
    assert SECRET.encode() not in content and int(START).to_bytes(4, "big") not in content
    assert info["meas_date"].timestamp() == START - 42000 * 86400 and info["proc_history"][0]["date"][0] == 0


def test_what_bids_cannot_hold_is_refused_before_anything_is_written(tmp_path):
    image, recording = write_image(tmp_path), write_recording(tmp_path)
    with pytest.raises(InputError, match="letters and digits"):
        Layout("sub-01", "rest")
    mne.EvokedArray(np.zeros((306, 2)), mne.io.read_info(recording, verbose="error")).save(tmp_path / "a-ave.fif")
    with pytest.raises(InputError, match="no averages"):
        exported(image, [tmp_path / "a-ave.fif"], tmp_path / "bids", "01", "rest")
    assert not (tmp_path / "bids").exists()
    (tmp_path / "bids/sub-01/ses-a").mkdir(parents=True)
    with pytest.raises(InputError, match="Pass --session"):
        exported(image, [recording], tmp_path / "bids", "01", "rest")


@pytest.mark.slow
def test_a_data_set_grows_stays_valid_and_gives_each_runs_transform_back(tmp_path):
    root, image = tmp_path / "bids", write_image(tmp_path)
    write_image(tmp_path, Volume(CUBE.data * np.nan, CUBE.affine), "head_t2.nii.gz", kind="t2")
    write_image(tmp_path, name="head_again.nii.gz", scan="another scan")
    # Digitised; with a position but no fiducials; and with neither.
    kinds = [{"change": digitised}, {"position": moved(-4) @ MEASURED}, {"position": None}]
    files = [
        write_recording(tmp_path, name=f"{n}_raw.fif", began=START + 1000 * n, **k) for n, k in enumerate(kinds, 1)
    ]
    for number in (1, 2, 3):
        write_pose(tmp_path / f"pose{number}.json", moved(number), 1000 * number - 30)
    originals = [file.read_bytes() for file in files]

    runs = exported(image, files[:1], root, "01", "rest", "a")[0]
    (root / "README").rename(root / "README.md")
    (root / "participants.tsv").write_text("participant_id\tgroup\nsub-01\tcontrol\n")
    before = contents(root)
    runs += exported(image, files[1:], root, "01", "motor", "a")[0]
    after = contents(root)
    changed = [path for path in before if after[path] != before[path]]
    assert changed == [Path("sub-01/ses-a/sub-01_ses-a_scans.tsv")] and after[changed[0]].startswith(before[changed[0]])
    assert "already" in exported(image, files[1:], root, "01", "motor", "a")[1]
    with pytest.raises(InputError, match="another image"):
        exported(write_image(tmp_path, Volume(2 * CUBE.data, CUBE.affine), "b.nii"), files, root, "01", "rest", "a")
    with pytest.raises(InputError, match="without --anonymise"):
        exported(image, files, root, "01", "rest", "b", anonymise=True)
    assert contents(root) == after and [file.read_bytes() for file in files] == originals

    assert validator_errors(root) == validator_errors(root / "derivatives/ulfd") == []
    subjects = root / "derivatives/ulfd/subjects"
    t1 = nibabel.load(subjects / "sub-01_ses-a/mri/T1.mgz")
    for number, run in enumerate(runs, 1):
        to_head, to_mri = read_back(run["meg"], subjects, "sub-01_ses-a")
        assert largest_gap(to_mri, mne.read_trans(run["trans"])["trans"]) < 0.05
        # The middle of the cube, from where it lay in this run to the anatomy.
        place = apply_affine(to_mri @ to_head @ moved(number), [0.015] * 3) * 1e3
        middle = apply_affine(t1.header.get_vox2ras_tkr(), np.argwhere(np.asarray(t1.dataobj) > 100).mean(axis=0))
        assert place == pytest.approx(middle, abs=0.2)
    maps = sorted((root / "derivatives/ulfd/sub-01/ses-a/anat").glob("*.nii.gz"))
    assert [read_calibrated_nifti(path)[1].kind for path in maps] == ["magnitude", "t2"]
    assert np.isnan(nibabel.load(maps[1]).get_fdata()).all()


@pytest.mark.slow
@needs_colin
def test_an_anonymised_sitting_has_no_name_date_or_face_but_its_whole_brain(tmp_path):
    person, root = Person(), tmp_path / "bids"
    true_to_mri = person.write_subject(tmp_path / SECRET)
    volume = image_of(density_of(person), voxel=(0.005,) * 3, noise=0.01)
    labels = {"label": SECRET, "subject": SECRET, "session": SECRET, "scan": SECRET, "calibration_id": "20260528-1"}
    image = write_image(tmp_path, volume, f"{SECRET}.nii.gz", notes=(SECRET,), **labels)
    write_image(tmp_path, volume, f"{SECRET}_noise.nii.gz", kind="noise", **labels)
    write_pose(tmp_path / f"{SECRET}_poses/{SECRET}.json", moved(2), 970, subject=SECRET)
    recording = write_recording(tmp_path, name=f"{SECRET}_raw.fif", change=named, began=START + 1000)
    options = ["--out", root, "--subject", "01", "--task", "rest", "--session", "a", "--anonymise", "--json"]
    done = command("export-bids", image, recording, "--mri", tmp_path / SECRET / "mri/T1.mgz", *options)
    result = json.loads(done.stdout)
    (run,) = result["recordings"]
    to_head, to_mri = read_back(run["meg"], result["subjects_dir"], result["mne_subject"])
    miss = apply_affine(to_mri @ to_head @ moved(2) @ POSE - true_to_mri, person.brain_points())
    assert np.linalg.norm(miss, axis=1).max() < run["error_m"] < 1.5e-3

    # In Colin's own coordinates: the eyes, the root of the nose and the brow.
    face = np.array([[-33, 66, -38], [33, 66, -38], [0, 82, -45], [0, 83, -25]]) / 1e3
    frames = dict.fromkeys(root.rglob("*_ulf.nii.gz"), POSE)
    scanner = nibabel.load(tmp_path / SECRET / "mri/T1.mgz")
    to_scanner = (
        scanner.affine @ np.linalg.inv(scanner.header.get_vox2ras_tkr()) @ np.diag([1e3] * 3 + [1]) @ true_to_mri
    )
    frames |= dict.fromkeys([Path(run["t1w"]), *root.rglob("*.mgz")], np.diag([1e-3] * 3 + [1]) @ to_scanner)
    assert len(frames) == 4 == len([*root.rglob("*.nii.gz"), *root.rglob("*.mgz")])
    for path, to_file in frames.items():
        file = nibabel.load(path)
        written = Volume(file.get_fdata(dtype=np.float32), np.diag([1e-3] * 3 + [1]) @ file.affine)
        assert not written.at(apply_affine(to_file, face), order=0).any()
        assert written.at(apply_affine(to_file, person.brain_points()), order=0).all()

    later = write_recording(tmp_path, name="later_raw.fif", change=named, began=START + 1000 + 30 * 86400)
    second = exported(write_image(tmp_path, **labels), [later], root, "01", "rest", "b", anonymise=True)[0][0]
    dates = [mne.io.read_info(each["meg"], verbose="error")["meas_date"] for each in (run, second)]
    assert dates[0].year < 1925 and (dates[1] - dates[0]).total_seconds() == 30 * 86400
    for path, content in contents(root).items():
        content = gzip.decompress(content) if path.suffix in (".gz", ".mgz") else content or b""
        for telling in (SECRET, "20260528", "2026-", "1780000", str(tmp_path)):
            assert telling.encode() not in content + bytes(path), (path, telling)
    assert validator_errors(root) == []
