"""A calibration as one self-contained HTML page."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ulfd.calibration.result import Calibration, Solution
from ulfd.calibration.uncertainty import position_covariance
from ulfd.formats.atomic import write_text
from ulfd.formats.report import figures
from ulfd.formats.report.describe import distortion, finding_rows, mapping_rows, verdict_sentence

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 62rem; margin: 1.5rem auto; padding: 0 1rem; color: #212529; }
header { padding: .2rem 1.2rem; border-left: .5rem solid; border-radius: .3rem; }
.accepted { background: #ebfbee; border-color: #2b8a3e; }
.rejected { background: #fff5f5; border-color: #c92a2a; }
h1 { margin: .6rem 0 0; } h2 { margin: 1.8rem 0 .4rem; }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.2rem .15rem 0; overflow-wrap: anywhere; }
th { white-space: nowrap; } img { max-width: 100%; } footer { margin-top: 2rem; color: #5c636a; }
"""


def write_report(calibration: Calibration, path: Path) -> None:
    word = "accepted" if calibration.accepted else "rejected"
    parts = [
        f'<header class="{word}"><h1>Calibration {word}</h1>',
        _paragraph(verdict_sentence(calibration)),
        _list(calibration.reasons),
        _paragraph(f"Faulty channels left out: {len(calibration.channel_faults)} (listed below).")
        if calibration.channel_faults
        else "",
        "</header>",
    ]
    solution = calibration.solution
    if solution:
        parts += ["<h2>Mapping</h2>", _table(mapping_rows(calibration)), _list(calibration.notes)]
        if solution.findings:
            caveat = "" if calibration.accepted else " The calibration was rejected, so these are only hints."
            parts += [
                "<h2>Scanner</h2>",
                _paragraph(f"What these data show. Errors are one standard deviation.{caveat}"),
            ]
            parts.append(_table(finding_rows(calibration)))
        parts += _maps(calibration, solution)
    parts += _channels(calibration)
    if solution:
        parts += _distortion(calibration, solution)
    drift = "There is no earlier accepted calibration of this array and sequence to compare with."
    if calibration.drift_from_previous is not None:
        distance = calibration.drift_from_previous * 1e3
        drift = f"Voxels lie up to {distance:.2f} mm from where {calibration.previous_id} put them."
    elif not calibration.accepted:
        drift = "A rejected calibration is not compared with earlier ones."
    origin = f"Calibration {calibration.id}, made {calibration.created} from {calibration.scan} with the array "
    parts += ["<h2>Drift</h2>", _paragraph(drift), "<footer>"]
    parts += [_paragraph(f"{origin}{calibration.array.name} and the {calibration.method} method."), "</footer>"]
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>Calibration {escape(calibration.id)}: {word}</title><style>{_STYLE}</style>"
    )
    write_text(path, "\n".join([head, *parts, "</html>\n"]))


def _centre(calibration: Calibration, solution: Solution) -> np.ndarray:
    return solution.mapping.to_array(np.array([calibration.matrix], float) // 2)[0]


def _preview(calibration: Calibration, solution: Solution) -> figures.Field:
    shape, matrix = np.array(solution.preview.shape), np.array(calibration.matrix)
    return figures.sampler(
        solution.preview / 255, lambda r: (solution.mapping.to_voxel(r) - matrix // 2) * shape / matrix + shape // 2
    )


def _map(calibration: Calibration, solution: Solution, metres_at: figures.Field, label: str) -> str:
    """A quantity over the field of view, with the object's outline."""

    def in_view(r: np.ndarray) -> np.ndarray:
        q = solution.mapping.to_voxel(r)
        inside = ((q > -0.5) & (q < np.array(calibration.matrix) - 0.5)).all(axis=1)
        values = np.full(len(r), np.nan)
        values[inside] = metres_at(q[inside]) * 1e3
        return values

    centre, outline = _centre(calibration, solution), _preview(calibration, solution)
    return _picture(figures.three_slices(in_view, centre, calibration.array, label, outline=outline), label)


def _maps(calibration: Calibration, solution: Solution) -> list[str]:
    def error_at(q: np.ndarray) -> np.ndarray:
        return np.sqrt(np.trace(position_covariance(solution.mapping, solution.covariance, q), axis1=1, axis2=2))

    slices = figures.three_slices(_preview(calibration, solution), _centre(calibration, solution), calibration.array)
    return [
        "<h2>Image</h2>",
        _paragraph(
            "The object as the fit saw it, from the centre of k-space. Coils within 20 mm of each plane are orange."
        ),
        _picture(slices, "Three slices through the object, with the sensors"),
        "<h2>Predicted error</h2>",
        _paragraph("The root-mean-square error of a voxel's position. The white line is the object's outline."),
        _map(calibration, solution, error_at, "predicted error (mm)"),
    ]


def _channels(calibration: Calibration) -> list[str]:
    faults = calibration.channel_faults
    parts = ["<h2>Channels</h2>", _paragraph("These were left out:" if faults else "No channel was found faulty.")]
    parts.append(_table((fault.channel, f"{fault.reason}: {fault.detail}") for fault in faults))
    if calibration.solution:
        residuals, crossed = calibration.solution.channel_residuals, {fault.channel for fault in faults}
        parts.append(_paragraph("What the fit leaves over in each channel. Near 1 or below, that is only noise."))
        parts.append(
            _picture(figures.helmet_map(calibration.array, residuals, crossed, "residual / noise"), "Residuals")
        )
    return parts


def _distortion(calibration: Calibration, solution: Solution) -> list[str]:
    if solution.mapping.model == "affine":
        return ["<h2>Distortion</h2>", _paragraph("None was fitted: the mapping is affine.")]
    return [
        "<h2>Distortion</h2>",
        _paragraph("The distance from the closest affine mapping. Calibrated images are resampled to remove it."),
        _map(calibration, solution, lambda q: distortion(solution, q), "distortion (mm)"),
    ]


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"


def _list(items: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(item)}</li>" for item in items) + "</ul>" if items else ""


def _table(rows: Iterable[tuple[str, str]]) -> str:
    return (
        "<table>"
        + "".join(f"<tr><th>{escape(key)}</th><td>{escape(text)}</td></tr>" for key, text in rows)
        + "</table>"
    )


def _picture(figure: Figure, description: str) -> str:
    png = base64.b64encode(figures.png_bytes(figure)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{png}">'
