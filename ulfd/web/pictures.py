"""Images and head tracks, as the page takes them."""

import base64

import numpy as np

from ulfd.errors import RequestRefused
from ulfd.formats.results import movement
from ulfd.formats.results.map_names import meaning_of
from ulfd.model.poses import Track
from ulfd.remote.image import Image
from ulfd.remote.messages import Json
from ulfd.volumes import Volume

_MOST_POINTS = 400


def picture(image: Image) -> Json:
    """An image as the page draws it, with its brightness scaled to bytes.

    `voxels` are those bytes in base 64, with the last index fastest. `centre_m` is the centre of the bright voxels.
    `focus_m` is the same without the neck, and is where the page first cuts its slices.
    """
    data, bright = _bright(image)
    top = _top(data[bright])
    points, is_upper = movement.head_points(Volume(data, image.affine))
    centre = points.mean(axis=0)
    focus = points[is_upper].mean(axis=0) if image.calibration_id else centre
    return {
        "scan_id": image.scan_id,
        "label": image.label,
        "is_preview": image.is_preview,
        "calibration_id": image.calibration_id,
        "calibration_stale": image.calibration_stale,
        "outcome": image.verification and image.verification["outcome"],
        "warnings": image.warnings,
        "shape": data.shape,
        "affine": image.affine.tolist(),
        "inverse": np.linalg.inv(image.affine).tolist(),
        "centre_m": centre.tolist(),
        "focus_m": focus.tolist(),
        "voxels": base64.b64encode(np.clip(data / top * 255, 0, 255).astype(np.uint8).tobytes()).decode(),
        "track": _track(image.track, points[is_upper]) if image.track else None,
        "is_denoised": image.provenance["denoised"],
        "maps": [{"name": name, "title": _title(image, name)} for name in image.maps],
    }


def _title(image: Image, name: str) -> str:
    """A map's name for people, with the field of a T1 map and the values of a preparation."""
    meaning, origin = meaning_of(name), image.provenance
    if meaning is None:
        return name
    details = [f"in {origin['t1_field_t'] * 1e3:.3g} mT"] if name == "t1" and origin["t1_field_t"] is not None else []
    if meaning.preparation is not None and meaning.preparation < len(origin["preparations"]):
        stated = origin["preparations"][meaning.preparation].items()
        details = [
            f"{key.replace('_', ' ')} {value * 1e3:.4g} {'mT' if 'field' in key else 'ms'}" for key, value in stated
        ]
    return ", ".join([meaning.title[0].upper() + meaning.title[1:], *details])


def map_picture(image: Image, name: str) -> Json:
    """One of an image's maps as the page draws it.

    `values` are its voxels as little-endian float32 in base 64, with the last index fastest. Its colour scale runs from
    zero to `top`, in the map's `unit`. Images of the magnetisation share one scale, so that they can be compared.
    """
    if name not in image.maps:
        raise RequestRefused("not_found", f"{image.scan_id} has no map {name!r}.")
    values, meaning = np.nan_to_num(image.maps[name], posinf=0), meaning_of(name)
    data, bright = _bright(image)
    scaled = data[bright] if meaning and meaning.kind == "magnitude" else values[bright & (values > 0)]
    return {
        "scan_id": image.scan_id,
        "name": name,
        "unit": image.units[name],
        "top": _top(scaled),
        "values": base64.b64encode(values.astype("<f4").tobytes()).decode(),
    }


def _bright(image: Image) -> tuple[np.ndarray, np.ndarray]:
    """The image's voxels, and a mask of those that show the object."""
    data = np.nan_to_num(image.data, posinf=0)
    return data, movement.bright_voxels(data)


def _top(values: np.ndarray) -> float:
    """The top of a colour scale on which all but a few of the `values` fit."""
    return float(1.15 * np.quantile(values, 0.97)) if values.size else 1.0


def _track(track: Track, points: np.ndarray) -> list[Json]:
    """The head's movement in the form of `pose` messages: the largest in each of a limited number of runs of lines."""
    curve = movement.movement_by_line(track, points)
    peaks = (run[curve[run].argmax()] for run in np.array_split(np.arange(len(curve)), min(len(curve), _MOST_POINTS)))
    return [{"lines": int(line) + 1, "moved_m": float(curve[line])} for line in peaks]
