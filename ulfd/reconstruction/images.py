"""A head's linear images on the voxels on which they are published, and the maps that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ulfd.reconstruction.denoise import denoised
from ulfd.reconstruction.echoes import t2_map
from ulfd.reconstruction.t1 import T1Series
from ulfd.signal.sequence import StatedSequence
from ulfd.volumes import Volume

# A relaxation time is fitted only where the image is this many times its noise, and this share of the typical density.
# Below that share, the ghosts and the ringing of brighter tissue count for too much.
_LEAST_SNR, _FAINTEST = 5.0, 0.1
# Beside their noise, the images of two preparations differ by about this share of the brighter one. It comes from what
# is left of the shots' scatter and from the solver's tolerance, and was measured on the simulated adult.
_IMAGE_ERROR = 0.005


def preparation_map(number: int) -> str:
    """The name under which the image of the preparation of this number is published."""
    return f"prep{number}"


@dataclass(frozen=True)
class EchoImages:
    """The real images `parts` (echoes, X, Y, Z) of a train, and the seconds from the first echo to each.

    Each has `gain` times the noise of the image that combines them.
    """

    parts: np.ndarray
    delays: tuple[float, ...]
    gain: float


@dataclass(frozen=True)
class Images:
    """The images of one scan, or the mean of several scans'. All have the same voxels and the same unit.

    image:       the magnitude that is published, which is that of the `main` preparation
    prepared:    the real image of each preparation by its number. Noise can make a voxel negative
    noise:       the standard deviation of each of those images' voxels
    typical:     the object's usual density
    sequence:    what the scan states of its preparations
    pure_noise:  noise alone, scaled to unit variance. It shows how the noise of neighbouring voxels is related
    echoes:      the main preparation's echoes, if there are several at known times
    """

    image: Volume
    main: int
    prepared: Mapping[int, np.ndarray]
    noise: Mapping[int, np.ndarray]
    typical: float
    sequence: StatedSequence
    pure_noise: np.ndarray | None = None
    echoes: EchoImages | None = None

    @cached_property
    def _series(self) -> T1Series | str | None:
        return T1Series.of(self.sequence, list(self.prepared)) if len(self.prepared) > 1 else None

    @property
    def t1_field(self) -> float | None:
        """The field in which the T1 map holds, in tesla, if there is such a map and the scan states that field."""
        return self._series.field if isinstance(self._series, T1Series) else None

    @property
    def notes(self) -> tuple[str, ...]:
        """Why a scan with several preparations has no T1 map."""
        return (self._series,) if isinstance(self._series, str) else ()

    @cached_property
    def maps(self) -> dict[str, Volume]:
        """The other volumes by name. Where they apply, they are the noise, T2, T1, its error and the preparations."""
        noise = self.noise[self.main]
        maps, wanted = {"noise": noise}, self.image.data > np.maximum(_LEAST_SNR * noise, _FAINTEST * self.typical)
        if self.echoes:
            parts = self.echoes.parts / self.typical
            maps["t2"] = t2_map(parts, self.echoes.delays, wanted, noise * self.echoes.gain / self.typical)
        if isinstance(self._series, T1Series):
            errors = {number: np.hypot(own, _IMAGE_ERROR * self.image.data) for number, own in self.noise.items()}
            maps["t1"], maps["t1_error"] = self._series.fit(self.prepared, errors, wanted)
        if len(self.prepared) > 1:
            maps |= {preparation_map(number): np.maximum(image, 0) for number, image in self.prepared.items()}
        return {name: Volume(data.astype(np.float32), self.image.affine) for name, data in maps.items()}

    def denoised(self) -> tuple[Volume, dict[str, Volume]]:
        """The `image` and the `maps`, with every image denoised. The relaxation times are those of the linear images.

        The linear image itself is added to the maps, under the name "linear".
        """
        assert self.pure_noise is not None
        images = {
            number: Volume(np.maximum(denoised(image, self.noise[number], self.pure_noise), 0), self.image.affine)
            for number, image in self.prepared.items()
        }
        own = {preparation_map(number): image for number, image in images.items()} if len(images) > 1 else {}
        return images[self.main], self.maps | own | {"linear": self.image}
