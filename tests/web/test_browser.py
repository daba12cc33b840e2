"""The page in Chromium, against the daemon and the simulator. The tests share one of each, and run in order."""

import os
import re
import shutil
import signal
import time

import numpy as np
import pytest
from playwright.sync_api import expect

import ulfd
from control_room import CHROMIUM, Web, chromium
from rig import NO_FAULTS, PATIENCE, SMALL_SCANNER, Rig
from ulfd.formats.mrd.read import read_scan
from ulfd.formats.results.nifti import read_calibrated_nifti
from ulfd.formats.results.pose_file import load_pose
from ulfd.remote.endpoints import free_endpoint
from ulfd_sim.testing import Simulator

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="Debian's chromium is not installed")]
MARKUP = "<img src=x onerror=alert(1)><script>alert(2)</script> \"'&amp;"
MISFITS = """() => {
  scrollTo(0, 0);
  const parts = "h1, h2, h3, p, li, dt, dd, label, button, a, canvas, svg, td, th, .chart text";
  const shown = [...document.querySelectorAll(parts)].filter((node) => node.checkVisibility());
  const boxes = shown.map((node) => [node, node.getBoundingClientRect()]).filter(([, box]) => box.width && box.height);
  const name = (node) => `${node.tagName} ${node.id} ${node.textContent.slice(0, 30)}`;
  const found = document.documentElement.scrollWidth > innerWidth ? ["the page scrolls sideways"] : [];
  for (const [node, box] of boxes) {
    const card = (node.closest("section") ?? document.body).getBoundingClientRect();
    if (innerWidth < 900 && card.width < 0.9 * innerWidth) found.push(`${name(node)} is in a narrow card`);
    if (box.left < card.left - 1 || box.right > card.right + 1) found.push(`${name(node)} sticks out`);
    for (const [other, its] of boxes) {
      const across = Math.min(box.right, its.right) - Math.max(box.left, its.left);
      const down = Math.min(box.bottom, its.bottom) - Math.max(box.top, its.top);
      const isApart = node.contains(other) || other.contains(node) || node.closest("dialog") || other.closest("dialog");
      if (across > 2 && down > 2 && !isApart) found.push(`${name(node)} lies over ${name(other)}`);
    }
  }
  return found;
}"""
expect.set_options(timeout=1000 * PATIENCE)


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    folder = tmp_path_factory.mktemp("control-room")
    config = {"protocols": {"half": {"acceleration": [2, 1]}}, "acquisition": {"preview_every": 0.5}}
    with Simulator(folder, SMALL_SCANNER) as simulator, Rig(folder, simulator, **config) as rig:
        with Web(folder, rig.endpoint) as rig.web:
            yield rig.idle()
        assert "Traceback" not in rig.web.log.read_text()


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(rig, browser, request):
    rig.simulator.set(faults=NO_FAULTS, pace="flat-out", phantom={"shape": "sphere"})
    with browser.new_context(viewport={"width": 1366, "height": 768}) as context:
        page, trouble = context.new_page(), []
        page.on("pageerror", trouble.append)
        page.on("dialog", lambda dialog: trouble.append(dialog.message) or dialog.dismiss())
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or trouble.append(request.url))
        page.goto(rig.web.url)
        yield page
        fits_every_screen(page, rig.folder / request.node.name)
        assert trouble == []


def fits_every_screen(page, picture):
    """Nothing needs sideways scrolling, leaves its card, or lies over anything else. Each width leaves a picture."""
    for width in (390, 768, 1920):
        page.set_viewport_size({"width": width, "height": 900})
        page.screenshot(path=f"{picture}-{width}.png", full_page=True)
        assert page.evaluate(MISFITS) == [], width
    page.set_viewport_size({"width": 1366, "height": 768})


def press(page, name):
    """By keyboard."""
    button = page.get_by_role("button", name=name, exact=True).last
    expect(button).not_to_have_attribute("aria-disabled", "true")
    button.press("Enter")


def calibrated(rig):
    return rig.status()["calibration"] or rig.client.calibrate(timeout=PATIENCE)


def test_a_calibration_makes_the_scanner_ready(page, rig):
    expect(page.locator("#headline")).to_have_text("Not ready: no calibration")
    press(page, "Calibrate")
    expect(page.locator("#headline")).to_have_text("Ready")
    calibration = rig.client.calibration(timeout=0)
    expect(page.locator("#in-force")).to_contain_text(calibration.id)
    expect(page.locator("#calibration-error")).to_have_text(f"{calibration.predicted_error * 1e3:.2f} mm")
    expect(page.locator("#trend circle").first).to_be_attached()
    expect(page.locator("#helmet .healthy")).to_have_count(102)
    with page.expect_popup() as report:
        page.get_by_role("link", name="Report").click()
    expect(report.value.locator("h1")).to_have_text("Calibration accepted")
    with page.expect_download() as download:
        page.get_by_role("link", name="JSON").click()
    assert ulfd.load_calibration(download.value.path()).to_array([3, 4, 5]) == pytest.approx(
        calibration.to_array([3, 4, 5])
    )


def test_a_scan_with_a_label_full_of_html_is_previewed_placed_and_downloaded(page, rig, tmp_path):
    calibrated(rig)
    centre = [0.012, 0.02, -0.015]
    rig.simulator.set(phantom={"radius": 0.06, "centre": centre}, pace="real-time", shot_time=0.25)
    page.get_by_label("Protocol").select_option("half")
    page.get_by_label("Label").fill(MARKUP)
    press(page, "Start scan")
    expect(page.locator("#progress-text")).to_contain_text("left")
    expect(page.locator("#image-warning")).to_contain_text("This is a preview")
    expect(page.locator("#trend-now")).to_contain_text("now")
    expect(page.get_by_label("Label")).to_have_value("")
    press(page, "Pause")
    expect(page.locator("#headline")).to_have_text("Paused")
    rig.simulator.set(phantom={"shape": "none"}, pace="flat-out")
    press(page, "Resume")
    expect(page.locator("#advice")).to_contain_text("out of the helmet")
    expect(page.locator("#pause")).to_be_focused()
    fits_every_screen(page, rig.folder / "paused")
    rig.simulator.set(phantom={"shape": "sphere"})
    press(page, "Resume anyway")
    page.locator("#agree").press("Enter")
    expect(page.locator("#image-title")).to_contain_text(f"{MARKUP} · placed by")
    expect(page.locator("#scans tr").first).to_contain_text(MARKUP)
    assert page.locator("img").count() == 0 and page.locator("script").count() == 1

    def read_out():
        return np.array(re.findall(r"= (\S+?),? ", page.inner_text("#coordinates").replace("−", "-")), float)

    # The ball is bright just inside its true surface, and dark just outside, on every side of every view.
    for canvas, axes in zip(page.locator("canvas").all(), ([0, 1], [0, 2], [1, 2]), strict=True):
        side = canvas.bounding_box()["width"]
        for x, y in [(0.3, 0.45), (0.7, 0.55), (0.45, 0.3), (0.55, 0.7), (0.15, 0.45), (0.85, 0.55), (0.55, 0.15)]:
            canvas.hover(position={"x": x * side, "y": y * side})
            red = canvas.evaluate(
                "(c, [x, y]) => c.getContext('2d').getImageData(x * c.width, y * c.width, 1, 1).data[0]", [x, y]
            )
            offset = read_out() - 1e3 * np.array(centre)
            assert (red > 110) == (np.linalg.norm(offset) < 60)
            assert np.array_equal(np.sign(offset[axes]), np.sign([x - 0.5, 0.5 - y]))
    page.mouse.move(0, 0)
    before = read_out()
    page.get_by_role("slider").first.press("ArrowRight")
    assert read_out() - before == pytest.approx([0, 0, 1], abs=0.6)

    for link, name in (("NIfTI", "a.nii.gz"), ("Provenance", "a.json"), ("Raw data", "a.mrd")):
        with page.expect_download() as download:
            page.get_by_role("link", name=link).first.click()
        download.value.save_as(tmp_path / name)
    volume, provenance = read_calibrated_nifti(tmp_path / "a.nii.gz")
    assert np.array_equal(volume.data, rig.client.image().data)
    assert provenance.calibration_error == rig.status()["calibration"]["predicted_error_m"]
    assert provenance.period == read_scan(tmp_path / "a.mrd").period
    assert provenance.period[0] == pytest.approx(rig.status()["scan"]["created"], abs=1e-3)
    rig.simulator.set(phantom={"radius": 0.085, "centre": [0, 0.01, -0.01]})


def test_a_subjects_head_is_located_and_its_pose_downloaded(page, rig):
    calibrated(rig)
    rig.simulator.set(phantom={"shape": "adult"}, motion={"jumps": [{"at": 150, "shift": [0.002, 0, -0.002]}]})
    page.get_by_label("Subject", exact=True).fill("07")
    page.get_by_label("Session").fill("b")
    press(page, "Start scan")
    expect(page.locator("#scans tr").first).to_contain_text(re.compile("07, session b.*done"))
    head, moved = rig.status()["last_image"], f"{rig.client.image().track.largest * 1e3:.1f} mm"
    expect(page.locator("#trend-now")).to_have_text(f"up to {moved}")
    expect(page.get_by_label("Subject", exact=True)).to_have_value("")
    with page.expect_popup() as report:
        page.get_by_role("link", name=f"Report, {head}").click()
    expect(report.value.locator("body")).to_contain_text(
        re.compile(f"movement was {moved}.*Noise.*Subject07", re.DOTALL)
    )
    assert report.value.locator("img").count() >= 3
    fits_every_screen(report.value, rig.folder / "report")
    press(page, "Locate head")
    expect(page.locator("#progress-detail")).to_contain_text(re.compile(rf"the head lies \d\.\d mm from {head}"))
    with page.expect_download() as download:
        page.get_by_role("link", name=re.compile("^Pose")).click()
    pose = load_pose(download.value.path())
    assert (pose.head, pose.subject, pose.session) == (head, "07", "b")
    rig.simulator.set(phantom={"shape": "sphere", "radius": 0.085}, motion={"jumps": []})
    press(page, "Locate head")
    expect(page.locator("#progress-detail")).to_contain_text("it seems to be the phantom")


def test_an_abort_asks_first(page, rig):
    calibrated(rig)
    rig.simulator.set(pace="real-time", shot_time=1)
    press(page, "Start scan")
    expect(page.locator("#no-image")).to_contain_text("first preview")
    press(page, "Abort")
    fits_every_screen(page, rig.folder / "question")
    page.keyboard.press("Enter")
    expect(page.locator("#question")).to_be_hidden()
    expect(page.locator("#abort")).to_be_focused()
    assert not rig.status()["scan"]["finished"]
    press(page, "Abort")
    page.locator("#agree").press("Enter")
    expect(page.locator("#scans tr").first).to_contain_text("aborted")
    # The row gives the reason while the shots are still being archived.
    assert rig.client.wait(rig.status()["scan"]["id"], timeout=PATIENCE)["state"] == "aborted"


def test_a_quick_check_shows_a_sick_channel(page, rig):
    calibrated(rig)
    rig.simulator.set(faults={"noisy": ["MEG 0611"], "saturated": ["MEG 2121"], "offset_hz": 7, "mains": 50})
    press(page, "Quick check")
    expect(page.locator("#faults")).to_contain_text("MEG 0611 is noisy")
    expect(page.locator("#faults")).to_contain_text("MEG 2121 is saturated")
    expect(page.locator("#helmet .faulty")).to_have_count(2)
    expect(page.locator("#check-result")).to_contain_text("7.0 Hz above")
    expect(page.locator("#headline")).to_contain_text("see the warning")
    press(page, "Acknowledge: channels")
    expect(page.locator("#acknowledge-channels")).to_contain_text("Acknowledged")
    expect(page.locator("#acknowledge-channels")).to_be_focused()
    expect(page.locator("#condition-channels")).to_contain_text(rig.status()["conditions"][0]["cause"])
    page.get_by_label("Channel", exact=True).select_option("MEG 0611")
    expect(page.locator("#spectrum polyline")).to_have_count(2)
    expect(page.locator("#spectrum .band")).to_be_visible()
    expect(page.locator("#room")).to_contain_text("ground loops")


def test_a_rejection_is_shown_and_a_rollback_returns_to_an_earlier_calibration(page, rig):
    calibrated(rig)
    first = rig.status()["calibration"]["id"]
    rig.client.calibrate(timeout=PATIENCE).trusted()
    second = rig.status()["calibration"]["id"]
    expect(page.locator("#trend-drift_m")).to_contain_text("last 0.")
    rig.simulator.set(phantom={"shape": "none"})
    press(page, "Calibrate")
    expect(page.get_by_role("alert")).to_contain_text(re.compile("was rejected.*What to do", re.DOTALL))
    rig.simulator.set(phantom={"shape": "sphere"})
    press(page, "Roll back")
    page.locator("#agree").press("Enter")
    expect(page.locator("#calibration-id")).to_have_text(first)
    press(page, f"Put in force, {second}")
    page.locator("#agree").press("Enter")
    expect(page.locator("#calibration-id")).to_have_text(second)
    # Its button is gone, so the focus stays as near as it can.
    expect(page.locator("#calibrations-heading")).to_be_focused()


def test_the_quality_log_marks_what_is_unusual_and_is_downloaded(page, rig):
    for _ in range(3):
        rig.client.check(PATIENCE)
    rig.simulator.set(faults={"offset_hz": 20})
    page.get_by_label("Label").fill("=B0 supply changed")
    press(page, "Quick check")
    expect(page.locator("#unusual")).to_contain_text("“=B0 supply changed”: Larmor frequency is 2148.9 Hz")
    expect(page.locator("#trend-larmor_hz .unusual")).to_have_count(1)
    page.get_by_label("Period").select_option("the whole log")
    page.get_by_label("Channel", exact=True).select_option("MEG 0611")
    expect(page.locator("#trend-channel_noise")).to_contain_text("Noise of MEG 0611")
    with page.expect_download() as download:
        page.get_by_role("link", name="as CSV").click()
    assert ",'=B0 supply changed," in download.value.path().read_text("utf-8")


def test_scans_are_found_and_an_open_row_keeps_the_focus_through_an_update(page, rig):
    calibrated(rig)
    for subject, label in (("17", "Visual task"), ("170", "Motor task")):
        rig.simulator.set(phantom={"shape": "none"})
        scan_id = rig.client.wait(rig.client.start_scan(label, subject=subject), PATIENCE)["id"]
    rows, summary = page.locator("#scans tr"), page.locator(f"#{scan_id}-result")
    summary.press("Enter")
    newer = rig.client.wait(rig.client.start_scan(), PATIENCE)["id"]
    expect(rows.first).to_contain_text(re.compile(f"{newer}.*no signal"))
    expect(summary).to_be_focused()
    expect(rows.nth(1).locator("details")).to_have_attribute("open", "")
    page.get_by_label("With the words").fill("TASK")
    expect(rows).to_have_count(2)
    page.get_by_label("Of subject").fill("17")
    expect(rows).to_have_text([re.compile("Visual task")])
    page.get_by_label("To", exact=True).fill("2020-01-01")
    expect(page.locator("#found")).to_contain_text("0 of")
    page.get_by_label("To", exact=True).fill(time.strftime("%Y-%m-%d"))
    expect(rows).to_have_count(1)


def test_the_page_is_not_live_while_the_daemon_is_away_and_recovers(page, rig):
    identity = rig.status()["calibration"]["id"]
    link = page.get_by_role("link", name=f"JSON, {identity}")
    link.focus()
    rig.daemon.kill()
    expect(page.locator("#headline")).to_have_text("Not live")
    expect(page.locator("#calibration-id")).to_be_hidden()
    expect(page.locator("#scan")).to_have_attribute("aria-disabled", "true")
    fits_every_screen(page, rig.folder / "not-live")
    # The manual allows this, and the calibration must stay on the page.
    shutil.move(rig.store / "scans" / identity.replace("cal", "scan"), rig.folder)
    rig.daemon.start()
    expect(page.locator("#headline")).to_contain_text("Ready")
    expect(page.locator("#scans")).not_to_contain_text(identity)
    expect(link).to_be_focused()
    expect(page.locator("#spectrum")).to_contain_text("A quick check or a scan measures it")


def test_the_same_holds_while_its_own_server_hangs(page, rig):
    expect(page.locator("#calibration-id")).to_be_visible()
    os.kill(rig.web.process.pid, signal.SIGSTOP)
    try:
        expect(page.locator("#headline")).to_have_text("Not live")
    finally:
        os.kill(rig.web.process.pid, signal.SIGCONT)
    expect(page.locator("#calibration-id")).to_be_visible()


def test_a_read_only_page_opens_by_its_link_and_cannot_press_another_ones_buttons(page, rig):
    scans = rig.client.history()["scans"]
    with Web(rig.folder, rig.endpoint, "--read-only", "--name", "wall.example") as other:
        page.goto(other.url + other.query)
        expect(page.locator("#read-only")).to_be_visible()
        expect(page.locator("#controls")).to_be_hidden()
        assert page.url == other.url and not page.get_by_role("button", name=re.compile("Acknowledge|Put in")).count()
        fits_every_screen(page, rig.folder / "read-only")
    elsewhere = free_endpoint().replace("tcp", "http") + "/"
    page.route(elsewhere, lambda route: route.fulfill(body="<p>Another site", content_type="text/html"))
    page.goto(elsewhere)
    attempt = """async ([url, options]) => fetch(url, options).then((answer) => answer.status, () => 0)"""
    post = {"method": "POST", "body": '{"action": "calibrate"}', "headers": {"Content-Type": "application/json"}}
    for path, options in (("state", {}), ("action", post), ("action", post | {"mode": "no-cors"})):
        assert page.evaluate(attempt, [f"{rig.web.url}api/{path}", options]) == 0
    assert rig.client.history()["scans"] == scans
