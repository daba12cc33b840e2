"""The report of `ulfd export-mne`: the anatomy drawn on the image, and the head in the helmet, to check by eye."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Self

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ulfd.anatomy.head_fit import HeadModel
from ulfd.anatomy.head_image import HeadImage
from ulfd.anatomy.t1 import T1
from ulfd.formats.report.figures import VIEWS, Field, View
from ulfd.formats.report.markup import bullets, paragraph, picture, table, write_page
from ulfd.volumes import Volume

# How far each view's slice lies from the centre of the cranium, in metres.
_SLICE_OFFSETS = (0.0, -0.01, 0.015)
_STYLES = (("#22d3ee", "solid"), ("#ff922b", "dashed"))
# A slice has this many pixels a side, and extends `_REACH` metres from its middle. Outside the MRI, a point counts as
# `_FAR` metres from its surfaces.
_PIXELS, _REACH, _FAR = 130, 0.13, 0.05


@dataclass(frozen=True)
class Anatomy:
    """What the report draws, all in the array frame.

    image:      the low-field image
    outlines:   the signed distance from each of two surfaces, by name, as a function of points. The scalp comes first
    mri:        the subject's own MRI, if one was registered
    fiducials:  the left ear point, the nasion and the right ear point (3, 3), if a template was fitted
    """

    image: HeadImage
    outlines: Mapping[str, Field]
    mri: Volume | None = None
    fiducials: np.ndarray | None = None

    @classmethod
    def registered(cls, image: HeadImage, t1: T1, mri: Volume, to_mri: np.ndarray) -> Self:
        """The scalp and the brain of a subject's own MRI. `to_mri` (4, 4) leads from the array frame to the MRI's."""
        scalp, brain, mri = (Volume(v.data, np.linalg.solve(to_mri, v.affine)) for v in (t1.scalp, t1.brain, mri))
        return cls(image, {"scalp": lambda r: scalp.at(r, _FAR), "brain": lambda r: brain.at(r, _FAR)}, mri)

    @classmethod
    def modelled(cls, image: HeadImage, model: HeadModel) -> Self:
        """The scalp, the inner skull and the fiducials of a fitted template."""
        outlines = {"scalp": model.scalp.surface.distance, "inner skull": model.inner_skull.surface.distance}
        return cls(image, outlines, fiducials=model.fiducials)

    @property
    def scalp(self) -> Field:
        """The signed distance from the scalp, in metres and positive outside, as a function of points (N, 3)."""
        return self.outlines["scalp"]


def write_anatomy_report(
    path: Path,
    subject: str,
    anatomy: Anatomy,
    sensors: np.ndarray,
    rows: Sequence[tuple[str, str]],
    doubts: Sequence[str],
) -> None:
    """Write the report as one HTML file.

    `sensors` (C, 3) are the first recording's coil positions, placed about the head as the image shows it.
    `rows` are the labels and texts of the table of results, and `doubts` are warnings, which head the page.
    """
    title = f"{subject}: {'MRI registered' if anatomy.mri else 'surfaces fitted'}" + ", with doubts" * bool(doubts)
    source = "the MRI's" if anatomy.mri else "the fitted surfaces'"
    parts = [
        f'<header class="{"rejected" if doubts else "accepted"}"><h1>{escape(title)}</h1>',
        paragraph("Check by eye that the outlines follow the image, and that the head lies in the helmet as it did."),
        bullets(doubts),
        "</header><h2>Result</h2>",
        table(rows),
        "<h2>Outlines</h2>",
        paragraph(f"The outlines are {source}. The image's shading has been evened out."),
        picture(outline_figure(anatomy), "Three slices of the image, with the outlines on them"),
        "<h2>The head in the helmet</h2>",
        picture(_helmet_figure(anatomy, sensors[np.isfinite(sensors).all(axis=1)]), "The scalp among the sensors"),
    ]
    write_page(path, title, parts)


def _draw_outlines(axes: Axes, anatomy: Anatomy, view: View, plane: np.ndarray) -> None:
    for outline, (colour, line) in zip(anatomy.outlines.values(), _STYLES, strict=True):
        view.contour(axes, plane, outline, 0, colors=colour, linestyles=line, linewidths=1.1)


def _legend(figure: Figure, anatomy: Anatomy, *more: Line2D) -> None:
    lines = [
        Line2D([], [], color=colour, ls=line, label=name)
        for name, (colour, line) in zip(anatomy.outlines, _STYLES, strict=True)
    ]
    figure.legend(handles=[*lines, *more], loc="outside lower center", ncols=4, frameon=False)


def outline_figure(anatomy: Anatomy) -> Figure:
    """Three slices of the image with the outlines on them, and below them the same of the MRI if there is one."""
    volumes = {"image": anatomy.image.corrected} | ({"MRI": anatomy.mri} if anatomy.mri else {})
    figure = Figure(figsize=(10, 0.4 + 3.3 * len(volumes)), layout="constrained")
    for row, (name, volume) in zip(figure.subplots(len(volumes), 3, squeeze=False), volumes.items(), strict=True):
        for axes, view, offset in zip(row, VIEWS, _SLICE_OFFSETS, strict=True):
            middle = anatomy.image.centre + offset * np.eye(3)[view.depth] - [0, 0, 0.025 * (view.up == 2)]
            plane = view.plane(middle, middle, _REACH, _PIXELS)
            values = volume.at(plane, order=3 if name == "image" else 1)
            top = 1.4 if name == "image" else np.quantile(values, 0.99)
            view.show(axes, plane, values, "gray", vmax=top, interpolation="bilinear")
            _draw_outlines(axes, anatomy, view, plane)
            axes.set(title=f"The {name}, {view.name}", **view.labels)
    _legend(figure, anatomy)
    return figure


def _helmet_figure(anatomy: Anatomy, sensors: np.ndarray) -> Figure:
    figure, marks = Figure(figsize=(10, 3.8), layout="constrained"), []
    for axes, view in zip(figure.subplots(1, 3), VIEWS, strict=True):
        middle = anatomy.image.centre - [0, 0, 0.02 * (view.up == 2)]
        _draw_outlines(axes, anatomy, view, view.plane(middle, middle, 0.14, _PIXELS))
        near = np.abs(sensors - anatomy.image.centre)[:, view.depth] < 0.025
        axes.plot(*view.projected(sensors[~near]).T, ".", color="#dee2e6", zorder=0)
        marks = axes.plot(*view.projected(sensors[near]).T, "s", color="#495057", ms=4, label="sensors near the slice")
        if anatomy.fiducials is not None:
            marks += axes.plot(*view.projected(anatomy.fiducials).T, "^", color="#c92a2a", label="fiducials")
        axes.set(title=view.name.capitalize(), **view.labels, aspect="equal")
    _legend(figure, anatomy, *marks)
    return figure
