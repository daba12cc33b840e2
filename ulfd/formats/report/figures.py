"""Pictures of images, error maps, helmets and noise spectra.

Points are given in metres in the array frame, and drawn in millimetres. A `Field` is a function from points (N, 3) to
their values.
"""

import io
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.ticker import LogLocator, NullFormatter
from scipy import ndimage

from ulfd.calibration.room_report import RoomReport
from ulfd.formats.atomic import atomic_path
from ulfd.sensors.array import SensorArray, channel_places
from ulfd.volumes import Volume

Field = Callable[[np.ndarray], np.ndarray]

_PIXELS = 150
_SENSOR_COLOUR = "#e8590c"

# The pixels along each side of a slice in `comparison_figure`, and its half-width in metres.
_COMPARED_PIXELS, _COMPARED_REACH = 160, 0.145
# The settings of axes that show the flattened helmet.
FLAT_MAP = {"aspect": "equal", "xticks": [], "yticks": [], "xlabel": "left – right", "ylabel": "back – front"}


class View(NamedTuple):
    """A direction from which the array frame is seen.

    name:    the direction in words
    across:  the number of the axis that runs to the right in the picture, with x as 0
    up:      that of the axis that runs upwards
    depth:   that of the axis along the line of sight
    """

    name: str
    across: int
    up: int
    depth: int

    @property
    def labels(self) -> dict[str, str]:
        """The labels of the picture's two axes, as keywords for `Axes.set`."""
        return {"xlabel": f"{'xyz'[self.across]} (mm)", "ylabel": f"{'xyz'[self.up]} (mm)"}

    def projected(self, points: np.ndarray) -> np.ndarray:
        """Where `points` (..., 3) lie in the picture, as (..., 2) in millimetres."""
        return points[..., [self.across, self.up]] * 1e3

    def plane(self, through: np.ndarray, middle: np.ndarray, reach: float, pixels: int) -> np.ndarray:
        """A square grid of points (pixels, pixels, 3) on the plane that faces the viewer and contains `through`.

        It extends `reach` metres to each side of the point `middle`.
        """
        points, offsets = np.tile(through, (pixels, pixels, 1)), np.linspace(-reach, reach, pixels)
        points[..., self.across], points[..., self.up] = (
            middle[self.across] + offsets,
            middle[self.up] + offsets[:, None],
        )
        return points

    def show(self, axes: Axes, plane: np.ndarray, values: np.ndarray, colours: str, **style: Any) -> AxesImage:
        """Draw the `values` at the points of a `plane` as an image, on the colour map `colours`, which starts at 0."""
        (left, bottom), (right, top) = self.projected(plane[[0, -1], [0, -1]])
        return axes.imshow(values, colours, vmin=0, origin="lower", extent=(left, right, bottom, top), **style)

    def contour(self, axes: Axes, plane: np.ndarray, field: Field, level: float, **style: Any) -> None:
        """Draw the line on a `plane` along which `field` equals `level`."""
        axes.contour(*np.moveaxis(self.projected(plane), -1, 0), on_plane(field, plane), [level], **style)


VIEWS = (View("from above", 0, 1, 2), View("from behind", 0, 2, 1), View("from the right", 1, 2, 0))


def on_plane(field: Field, plane: np.ndarray) -> np.ndarray:
    """The values of a `field` at the points of a `plane`."""
    return field(plane.reshape(-1, 3)).reshape(plane.shape[:2])


def png_bytes(figure: Figure) -> bytes:
    """The figure as the content of a PNG file."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": None})
    return buffer.getvalue()


def save_png(figure: Figure, path: Path) -> None:
    """Write the figure as a PNG file, whole or not at all."""
    with atomic_path(path) as partial:
        partial.write_bytes(png_bytes(figure))


def sampler(data: np.ndarray, to_index: Field, order: int = 3) -> Field:
    """A function that interpolates the volume `data` by splines of this `order` at points (N, 3) of the array frame.

    `to_index` takes those points to the volume's indices. Outside the volume, and where an index is NaN, the value is
    0.
    """
    smooth = ndimage.spline_filter(data.astype(float), order, mode="nearest") if order > 1 else data
    return lambda r: ndimage.map_coordinates(smooth, np.nan_to_num(to_index(r), nan=-9).T, order=order, prefilter=False)


def three_slices(
    field: Field, centre: np.ndarray, array: SensorArray, label: str | None = None, outline: Field | None = None
) -> Figure:
    """A figure of `field` on three perpendicular planes through `centre`, with the coils within 20 mm of each.

    With a `label` it is drawn in colour, beside a colour bar of that name. `outline` is drawn where it crosses one
    half.
    """
    # A fixed layout, because working one out takes as long as the drawing.
    figure = Figure(figsize=(10, 3.5))
    margins = {"left": 0.07, "right": 0.89 if label else 0.99, "bottom": 0.13, "top": 0.92, "wspace": 0.32}
    middle = (array.positions.max(axis=0) + array.positions.min(axis=0) + 2 * centre) / 4
    reach = max(np.abs(array.positions - middle).max() + 0.015, np.abs(centre - middle).max() + 0.1)
    planes = [view.plane(centre, middle, reach, _PIXELS) for view in VIEWS]
    images = [on_plane(field, plane) for plane in planes]
    top = float(np.nanquantile(images, 0.999))
    for axes, view, plane, image in zip(figure.subplots(1, 3, gridspec_kw=margins), VIEWS, planes, images, strict=True):
        shown = view.show(axes, plane, image, "viridis" if label else "gray", vmax=top)
        if outline:
            view.contour(axes, plane, outline, 0.5, colors="white", linewidths=0.8)
        _draw_coils(axes, array, view, np.abs(array.positions - centre)[:, view.depth] < 0.02, _SENSOR_COLOUR)
        axes.set_title(f"{'xyz'[view.depth]} = {centre[view.depth] * 1e3:z.0f} mm", fontsize=10)
    if label:
        figure.colorbar(shown, figure.add_axes((0.91, 0.2, 0.015, 0.65)), label=label)
    return figure


def _draw_coils(axes: Axes, array: SensorArray, view: View, chosen: np.ndarray, colour: str) -> None:
    loops = [loop for index in np.flatnonzero(chosen) for loop in array.sensors[index].loops]
    paths = [view.projected(np.vstack([loop.vertices, loop.vertices[:1]])) for loop in loops]
    axes.add_collection(LineCollection(paths, colors=colour, linewidths=0.7), autolim=not axes.images)
    axes.set(**view.labels, aspect="equal")


def helmet_views(array: SensorArray) -> Figure:
    """A figure of the coils' wires and normals from above, from behind and from the right. The far half is paler."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, view, side in zip(figure.subplots(1, 3), VIEWS, (1, -1, 1), strict=True):
        depth = side * array.positions[:, view.depth]
        near = depth >= np.median(depth)
        _draw_coils(axes, array, view, ~near, "#d0d4d9")
        _draw_coils(axes, array, view, near, _SENSOR_COLOUR)
        normals = np.stack([array.positions, array.positions + 0.012 * array.normals], axis=1)[near]
        axes.add_collection(LineCollection(list(view.projected(normals)), colors="#1864ab", linewidths=0.8))
        axes.autoscale_view()
        axes.set_title(view.name, fontsize=10)
    figure.suptitle(
        f"{array.name}: {len(array)} channels. Far coils are grey; blue lines are normals.", parse_math=False
    )
    return figure


def helmet_map(array: SensorArray, values: dict[str, float], crossed: Collection[str], label: str) -> Figure:
    """A figure of the flattened helmet, nose up, with a dot for each channel in `values`, coloured by its value.

    The channels named in `crossed` get a cross instead. `label` names the colour bar.
    """
    shown = [index for index, name in enumerate(array.names) if name in values or name in crossed]
    flat = channel_places(array, shown)
    names = [array.names[index] for index in shown]
    bad = np.array([name in crossed for name in names], bool)

    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    axes = figure.subplots()
    levels = [values[name] for name in names if name not in crossed]
    size = 170 if len(shown) < 160 else 45
    dots = axes.scatter(flat[~bad, 0], flat[~bad, 1], s=size, c=levels, cmap="viridis", vmin=0, vmax=max([2, *levels]))
    axes.scatter(flat[bad, 0], flat[bad, 1], s=size, marker="X", color="#c92a2a")
    for index in np.flatnonzero(bad)[:12]:
        axes.annotate(
            names[index], flat[index], (0, 9), textcoords="offset points", ha="center", fontsize=7, parse_math=False
        )
    axes.set(**FLAT_MAP)
    figure.colorbar(dots, label=label)
    return figure


def room_spectra(room: RoomReport) -> Figure:
    """A figure of the noise across the imaging band, before and after the interference is removed."""
    figure = Figure(figsize=(9, 3.3))
    axes = figure.subplots(gridspec_kw={"left": 0.08, "right": 0.99, "bottom": 0.15, "top": 0.97})
    across = room.frequencies_hz or np.arange(len(room.before))
    own = 1e15 * room.noise_t_per_root_hz if room.noise_t_per_root_hz else 1.0
    axes.plot(across, own * np.array(room.before), ".-", color=_SENSOR_COLOUR, label="as recorded")
    axes.plot(across, own * np.array(room.after), ".-", color="#1864ab", label="after")
    axes.axhline(own, color="#5c636a", linestyle=":", label="the sensors' own")
    axes.set(
        xlabel="frequency (Hz)" if room.frequencies_hz else "slice along the readout",
        ylabel="noise (fT/√Hz)" if room.noise_t_per_root_hz else "noise / the sensors' own",
        yscale="log",
        ylim=(own / 2, own * 3 * max(*room.before, 2)),
    )
    axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.legend(ncols=3, loc="upper right", frameon=False)
    return figure


def comparison_figure(images: Mapping[str, Volume], centre: np.ndarray, middle: np.ndarray) -> Figure:
    """A figure of several images of one head, each as a row of three slices under its title.

    The slices pass through `centre`, and are framed about `middle`. Each image has its own grey scale.
    """
    figure = Figure(figsize=(9, 3.25 * len(images)), layout="constrained")
    for row, (title, volume) in zip(figure.subfigures(len(images), squeeze=False)[:, 0], images.items(), strict=True):
        field, top = volume_sampler(volume), 1.3 * np.quantile(volume.data[volume.data > 0], 0.97)
        row.suptitle(title, parse_math=False)
        for axes, view in zip(row.subplots(1, 3), VIEWS, strict=True):
            plane = view.plane(centre, middle, _COMPARED_REACH, _COMPARED_PIXELS)
            view.show(axes, plane, on_plane(field, plane), "gray", vmax=top)
            axes.set(xlabel=f"{view.labels['xlabel']}, {view.name}", ylabel=view.labels["ylabel"])
    return figure


def volume_sampler(volume: Volume, order: int = 3) -> Field:
    """The same as `sampler`, for a volume that has an affine."""
    inverse = np.linalg.inv(volume.affine)
    return sampler(volume.data, lambda r: r @ inverse[:3, :3].T + inverse[:3, 3], order)
