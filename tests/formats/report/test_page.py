from dataclasses import replace

from ulfd.calibration.channels import ChannelFault
from ulfd.formats.report.page import write_report
from ulfd.formats.results.calibration_file import stamped


def test_the_report_leads_with_the_verdict_and_keeps_names_as_text(tmp_path, quick_calibration):
    hostile = "<script>alert($x$)</script>"
    faults = (ChannelFault("MEG 0111", "dead", hostile),)
    calibration = stamped(replace(quick_calibration, channel_faults=faults), hostile, quick_calibration)
    write_report(calibration, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert page.index("Calibration accepted") < page.index("<h2>Mapping") < page.index("<h2>Drift")
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.count('src="data:image/png') == page.count("src=") == 3
    assert "up to 0.00 mm from" in page
