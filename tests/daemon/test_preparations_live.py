"""Preparations, a lab's own parameters, maps and reprocessing, through the daemon and on its page."""

import json
import re
import shutil
import urllib.request

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import ulfd
from conftest import command
from control_room import Web
from rig import PATIENCE, SMALL_SCANNER, Rig, until
from ulfd.formats.mrd.read import read_scan
from ulfd.formats.results.nifti import read_calibrated_nifti
from ulfd_sim.relaxation import GREY
from ulfd_sim.testing import Simulator

pytestmark = pytest.mark.slow

PARAMETERS = {"ramp": 0.015, "coil": " B ", "serial": "0113", "steps": [1, True, None]}
T1 = {"preparations": [{"polarising_time": time} for time in ("100 ms", "2 s", "400 ms")], "parameters": PARAMETERS}
PROTOCOLS = {"t1": T1 | {"acceleration": [2, 1]}, "hot": {"preparations": [{"polarising_field": "1 T"}]}}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder, patient = tmp_path_factory.mktemp("preparations"), {"shot_timeout": 30, "silence_timeout": 30}
    with (
        Simulator(folder, SMALL_SCANNER | {"readout": {"samples": "demodulated"}}) as simulator,
        Rig(folder, simulator, protocols=PROTOCOLS, hardware=patient) as rig,
    ):
        rig.idle().client.calibrate(timeout=3 * PATIENCE).trusted()
        yield rig


@pytest.fixture(scope="module")
def image(rig):
    """Of a scan that loses some shots, and that a crash of the daemon interrupts."""
    rig.simulator.set(faults={"lost": 0.02, "stall_at": 150, "stall": 2})
    scan_id = rig.client.start_scan(protocol="t1")
    until(lambda: rig.lines_so_far() > 50)
    rig.daemon.kill()
    rig.daemon.start()
    assert rig.client.wait(scan_id, 3 * PATIENCE)["state"] == "done"
    return rig.client.image(scan_id)


def test_what_the_controller_cannot_play_is_refused_before_any_shot(rig):
    fired = rig.simulator.status()["fired"]
    with pytest.raises(ulfd.RequestRefused, match=r"polarising_field 1 T, but the controller offers 0\.001 to 0\.2 T"):
        rig.client.start_scan(protocol="hot")
    assert rig.simulator.status()["fired"] == fired


def test_the_scan_gives_a_t1_map_and_nothing_passes_for_a_fault(rig, image):
    assert image.units == {"noise": "a.u.", "t1": "s", "t1_error": "s"} | {f"prep{n}": "a.u." for n in range(3)}
    assert np.median(image.maps["t1"][image.maps["t1"] > 0]) == pytest.approx(GREY.high, rel=0.02)
    assert image.noise is image.maps["noise"] and image.t2 is None
    counts = rig.client.wait(image.scan_id)["counts"]
    assert not (image.warnings or {"slips", "contradicted", "moved"} & {key for key in counts if counts[key]})
    assert image.verification["outcome"] != "drifted" and image.provenance["preparation"] == 1


def test_lines_are_interleaved_and_parameters_go_everywhere_unchanged(rig, image):
    folder = rig.store / "scans" / image.scan_id
    scan = read_scan(folder / "scan.mrd", shot_by_shot=True)
    assert np.ptp(np.bincount(scan.sets)) == 0 and np.mean(np.diff(scan.sets) != 0) > 0.9
    assert scan.sequence.preparations[0].polarising_time == 0.1
    record, controller = json.loads((folder / "scan.json").read_text()), rig.simulator.status()
    assert record["parameters"] == controller["parameters"] == scan.sequence.parameters == PARAMETERS
    assert image.provenance["parameters"] == PARAMETERS


@pytest.mark.skipif(not shutil.which("chromium"), reason="Debian's chromium is not installed")
def test_the_page_shows_a_map_with_its_scale_and_its_values(rig, image):
    with Web(rig.folder, rig.endpoint) as web, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        page, trouble = browser.new_page(viewport={"width": 1366, "height": 768}), []
        page.on("pageerror", trouble.append)
        page.goto(web.url)
        page.locator("#map").select_option("t1", timeout=1000 * PATIENCE)
        expect(page.locator("#scale-top")).to_contain_text(" ms", timeout=1000 * PATIENCE)
        page.locator("#slices canvas").first.hover()
        told = re.fullmatch(r"Under the cursor.*Value: (\d+) ms", page.locator("#coordinates").inner_text())
        page.screenshot(path=rig.folder / "map.png")
        assert int(told[1]) == pytest.approx(1e3 * GREY.high, rel=0.15) and not trouble
        saved = rig.folder / "downloaded.nii.gz"
        saved.write_bytes(urllib.request.urlopen(web.url + page.locator("#map-file").get_attribute("href")).read())
    assert np.array_equal(read_calibrated_nifti(saved)[0].data, image.maps["t1"])


def test_reprocessing_keeps_the_earlier_result_and_says_nothing_of_the_scanner_now(rig, image, tmp_path):
    rig.simulator.set(geometry={"centre": [0.001, 0.008, -0.006]}, faults={"lost": 0, "stall_at": None})
    later = rig.client.calibrate(timeout=3 * PATIENCE).id
    with pytest.raises(ulfd.RequestRefused, match=f"Usable: {image.calibration_id}, {later}"):
        rig.client.reprocess(image.scan_id, calibration="cal-000099")
    with pytest.raises(ulfd.RequestRefused, match="not a subject's scan"):
        rig.client.reprocess("scan-000001")
    fired, options = rig.simulator.status()["fired"], ["--denoise", "--out", tmp_path / "x.nii", "--json"]
    done = command("reprocess", image.scan_id, "--calibration", later, "--endpoint", rig.endpoint, *options, status=3)
    again, status = rig.client.image(json.loads(done.stdout)["id"]), rig.status()
    assert (again.calibration_id, again.verification["outcome"]) == (later, "drifted")
    assert again.provenance["reprocesses"] == image.scan_id and again.provenance["denoised"]
    assert not (status["alarm"] or status["calibration"]["stale"]) and rig.simulator.status()["fired"] == fired
    assert np.array_equal(rig.client.image(image.scan_id).data, image.data)
    assert (tmp_path / "x_linear.nii").exists() and (tmp_path / "x_t1.nii").exists()
