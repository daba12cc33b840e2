"""An image as a client gets it."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from ulfd.remote.messages import Json

if TYPE_CHECKING:
    import numpy as np

    from ulfd.formats.results.provenance import Provenance
    from ulfd.model.poses import Track


@dataclass(frozen=True)
class Image:
    """A magnitude image. `affine` (4, 4) takes its indices to metres in the array frame.

    If `calibration_id` is None the image is uncalibrated, and `affine` holds only nominal voxel sizes.
    `warnings` say why the data themselves are in doubt. `maps` are other volumes on the same voxels, by name.
    Two of them are also there as `noise` and `t2`.
    """

    data: np.ndarray
    affine: np.ndarray
    calibration_id: str | None
    calibration_stale: bool
    verification: Json | None
    scan_id: str
    label: str
    _landmarks: list[list[float]] = field(repr=False)
    warnings: tuple[str, ...] = ()
    is_preview: bool = False
    noise: np.ndarray | None = None
    t2: np.ndarray | None = None
    track: Track | None = None
    _description: Json = field(default_factory=dict, repr=False)
    maps: dict[str, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each of the `maps`: "s" for seconds, or "a.u." for the image's own arbitrary unit."""
        return {
            name: self._description.get("units", {}).get(name, "s" if name == "t2" else "a.u.") for name in self.maps
        }

    @property
    def provenance(self) -> Json:
        """All that is known of the image's origin, and every reason to doubt it, as `save` writes it."""
        return self._provenance().document()

    def _provenance(self) -> Provenance:
        from ulfd.formats.results.provenance import parse_provenance

        own = {
            "scan": self.scan_id,
            "label": self.label,
            "calibration_id": self.calibration_id,
            "calibration_stale": self.calibration_stale,
            "verification": self.verification,
            "warnings": self.warnings,
            "landmarks_m": self._landmarks,
            "end_poses": self.track.ends.tolist() if self.track else None,
        }
        return parse_provenance(self._description | own)

    def save(self, path: str | os.PathLike[str], *, orthogonal: bool = False, maps: bool = False) -> None:
        """Write it as NIfTI, with its `provenance` in the header and in a JSON file beside it.

        ITK cannot read a sheared image; `orthogonal` resamples it for that. With `maps`, those and the track are
        written beside it. The maps and the track of an earlier image of this name are removed.
        """
        from ulfd.formats.results.image_set import write_image_set
        from ulfd.formats.results.map_names import LINEAR, meaning_of
        from ulfd.volumes import Volume, without_shear

        def volume(data: np.ndarray, order: int) -> Volume:
            return without_shear(Volume(data, self.affine), order) if orthogonal else Volume(data, self.affine)

        wanted = self.maps | {"noise": self.noise, "t2": self.t2} if maps else {}
        # A denoised image cannot be exported without its linear one.
        wanted |= {LINEAR: self.maps.get(LINEAR)}
        # Interpolation would make up relaxation times between those of two tissues, or between one and zero.
        orders = {name: 3 if (meaning := meaning_of(name)) and meaning.kind == "magnitude" else 0 for name in wanted}
        known = {name: volume(data, orders[name]) for name, data in wanted.items() if data is not None}
        write_image_set(Path(path), volume(self.data, 3), self._provenance(), known, self.track if maps else None)

    def save_report(self, path: str | os.PathLike[str]) -> None:
        """Write its report as one HTML file: its slices, the head's movement, the noise, the check and its origin."""
        from ulfd.formats.report.subject_page import write_subject_report
        from ulfd.volumes import Volume

        image, room = Volume(self.data, self.affine), self._description.get("room")
        write_subject_report(Path(path), image, self.maps, self.track, self._provenance(), room)


def image_from(description: Json, payload: bytes | None) -> Image:
    """Make an `Image` from the two frames of an image message, which docs/subscribing.md describes."""
    import numpy as np

    data = np.frombuffer(payload or b"", "<f4").reshape(description["shape"]).copy()
    return Image(
        data,
        np.array(description["affine"]),
        description["calibration_id"],
        description["calibration_stale"],
        description["verification"],
        description["scan_id"],
        description["label"],
        description["landmarks_m"],
        tuple(description.get("warnings", ())),
        description.get("preview", False),
        _description=description,
    )


def with_maps(image: Image, description: Json, payload: bytes | None) -> Image:
    """The `image` with its maps and its head track, from the two frames that answer the request `maps`."""
    import numpy as np

    from ulfd.model.poses import Track

    values, size = np.frombuffer(payload or b"", "<f4").copy(), len(description["maps"]) * image.data.size
    maps = dict(zip(description["maps"], values[:size].reshape(-1, *image.data.shape), strict=True))
    rows = values[size:].reshape(-1, 13).astype(float)
    transforms = np.tile(np.eye(4), (len(rows), 1, 1))
    transforms[:, :3] = rows[:, 1:].reshape(-1, 3, 4)
    track = Track(rows[:, 0], transforms, description["moved_m"])
    return replace(image, noise=maps.get("noise"), t2=maps.get("t2"), track=track, maps=maps)
