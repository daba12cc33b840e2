"""A subject's scan as one self-contained HTML page: its images, movement, noise, check and provenance."""

from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ulfd.calibration.room_report import RoomReport
from ulfd.formats.report import figures
from ulfd.formats.report.markup import bullets, paragraph, picture, table, write_page
from ulfd.formats.results import movement
from ulfd.formats.results.map_names import meaning_of
from ulfd.formats.results.provenance import Provenance
from ulfd.model.poses import Track
from ulfd.volumes import Volume

_CHECKS = {
    "holds": "The calibration holds.",
    "drifted": "The calibration had drifted, so the coordinates are wrong.",
    "cannot tell": "The scan could neither confirm nor refute the calibration.",
    "inconsistent": "The data disagree with each other.",
}


def write_subject_report(
    path: Path,
    image: Volume,
    maps: Mapping[str, np.ndarray],
    track: Track | None,
    origin: Provenance,
    room: dict[str, Any] | None,
) -> None:
    """Write the report of an `image`, with its `maps` on the same voxels and the document of its `room`."""
    image = Volume(np.nan_to_num(image.data, posinf=0), image.affine)
    points, is_upper = movement.head_points(image)
    word = "marked" if origin.doubtful else "sound" if origin.calibration_id else "uncalibrated"
    parts = [
        f'<header class="{"accepted" if word == "sound" else "rejected"}"><h1>The image is {word}</h1>',
        paragraph(_placing(origin)),
        bullets(origin.warnings),
        "</header>",
        *_images(image, maps, points[is_upper if origin.calibration_id else slice(None)].mean(axis=0), origin),
        *_movement(track, points[is_upper]),
        *_noise(image, maps.get("noise"), room),
        *_check(origin),
        "<h2>Provenance</h2>",
        table(_provenance_rows(image, origin)),
        bullets(origin.notes),
    ]
    write_page(path, f"{origin.scan}: the image is {word}", parts)


def _placing(origin: Provenance) -> str:
    if not origin.calibration_id:
        return f"No calibration was in force for {origin.scan}, so its image has no place in the helmet."
    error = origin.calibration_error
    bound = f", whose error is at most {error * 1e3:.2f} mm (a 95 % bound)" if error else ""
    return f"The image of {origin.scan} is placed by {origin.calibration_id}{bound}."


def _images(image: Volume, maps: Mapping[str, np.ndarray], centre: np.ndarray, origin: Provenance) -> list[str]:
    frame = "The axes are those of the helmet." if origin.calibration_id else "The axes are those of the scan."
    parts = ["<h2>Images</h2>", paragraph(f"Each row has three slices through the middle of the head. {frame}")]
    parts.append(picture(_slices(image, centre, None), "Three slices through the image"))
    bright = movement.bright_voxels(image.data)
    for name, values in maps.items():
        if meaning := meaning_of(name):
            is_time = meaning.unit == "s"
            shown = np.nan_to_num(values, posinf=0) * (1e3 if is_time else 1)
            label = "ms" if is_time else None if meaning.kind == "magnitude" else "the image's unit"
            title = meaning.title[0].upper() + meaning.title[1:]
            parts += [paragraph(title), picture(_slices(Volume(shown, image.affine), centre, label, bright), title)]
    return parts


def _slices(volume: Volume, centre: np.ndarray, label: str | None, within: np.ndarray | None = None) -> Figure:
    """With a `label` it is a map, in colour and voxel by voxel. The voxels `within` the head set the scale."""
    figure = Figure(figsize=(10, 3.3))
    margins = {"left": 0.08, "right": 0.89, "bottom": 0.15, "top": 0.92, "wspace": 0.38}
    scaled = volume.data[(movement.bright_voxels(volume.data) if within is None else within) & (volume.data > 0)]
    top = 1.15 * np.quantile(scaled, 0.97) if scaled.size else 1.0
    field = figures.volume_sampler(volume, order=0 if label else 3)
    for axes, view in zip(figure.subplots(1, 3, gridspec_kw=margins), figures.VIEWS, strict=True):
        plane = view.plane(centre, centre, 0.125, 160)
        shown = view.show(axes, plane, figures.on_plane(field, plane), "viridis" if label else "gray", vmax=top)
        axes.set(**view.labels)
        axes.set_title(view.name, fontsize=10)
    if label:
        figure.colorbar(shown, figure.add_axes((0.91, 0.17, 0.015, 0.72)), label=label)
    return figure


def _movement(track: Track | None, points: np.ndarray) -> list[str]:
    if track is None or not track.largest:
        return ["<h2>Movement</h2>", paragraph("No movement shows." if track else "The head was not followed.")]
    figure = Figure(figsize=(9, 2.8))
    axes = figure.subplots(gridspec_kw={"left": 0.08, "right": 0.99, "bottom": 0.18, "top": 0.96})
    axes.plot(np.arange(len(track.times)) + 1, movement.movement_by_line(track, points) * 1e3, color="#1864ab")
    axes.set(xlabel="line", ylabel="movement (mm)", ylim=(0, 1.1e3 * track.largest))
    told = f"The largest movement was {track.largest * 1e3:.1f} mm, and the image is corrected for it."
    return ["<h2>Movement</h2>", paragraph(f"{told} {movement.MEANING}"), picture(figure, "The movement at each line")]


def _noise(image: Volume, noise: np.ndarray | None, document: dict[str, Any] | None) -> list[str]:
    parts = []
    if noise is not None and (known := movement.bright_voxels(image.data) & (noise > 0)).any():
        low, middle, high = np.quantile(image.data[known] / noise[known], [0.1, 0.5, 0.9])
        spread = f"In four fifths of them it is between {low:.3g} and {high:.3g}."
        parts.append(
            paragraph(f"The signal of the head's voxels is typically {middle:.3g} times their noise. {spread}")
        )
    if document:
        room = RoomReport.from_document(document)
        spectra = picture(figures.room_spectra(room), "The noise spectrum before and after the interference is removed")
        parts += [table(room.rows()), spectra]
    return ["<h2>Noise</h2>", *(parts or [paragraph("The noise of this image was not worked out.")])]


def _check(origin: Provenance) -> list[str]:
    if not (check := origin.verification):
        return ["<h2>Check of the calibration</h2>", paragraph("The calibration was not checked against this scan.")]
    method = "The scan's own shots were fitted as if for a new calibration, and the two were compared."
    faults = [(fault["channel"], f"{fault['reason']}: {fault['detail']}") for fault in check.get("channel_faults", ())]
    return [
        "<h2>Check of the calibration</h2>",
        paragraph(f"{method} {_CHECKS.get(check['outcome'], '')} {check['message']}"),
        paragraph("These channels were left out:" if faults else "No channel was found faulty."),
        table(faults),
    ]


def _provenance_rows(image: Volume, origin: Provenance) -> list[tuple[str, str]]:
    coverage, period = origin.coverage, [datetime.fromtimestamp(each, UTC) for each in origin.period or ()]
    sides = np.linalg.norm(image.affine[:3, :3], axis=0)
    rows = {
        "Scan": origin.scan,
        "Shots of": origin.reprocesses,
        "Subject": origin.subject,
        "Session": origin.session,
        "Label": origin.label,
        "Protocol": origin.protocol or "every line",
        "Taken": f"{period[0]:%Y-%m-%d %H:%M:%S} to {period[1]:%H:%M:%S} UTC" if period else None,
        "Calibration": origin.calibration_id or "none",
        "Lines": f"{coverage.lines} of {coverage.planned}" if coverage else None,
        "Voxels": f"{' × '.join(map(str, image.data.shape))}, of {' × '.join(f'{s * 1e3:.1f}' for s in sides)} mm",
        "Window": origin.window and origin.window.capitalize(),
        "Denoised": "yes" * origin.denoised,
        **{f"Preparation {number}": _listed(each) for number, each in enumerate(origin.preparations)},
        "Parameters": _listed(origin.parameters),
    }
    return [(label, text) for label, text in rows.items() if text]


def _listed(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}: {value}" for key, value in values.items())
