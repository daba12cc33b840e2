"""Every effect that a calibration considers."""

from collections.abc import Sequence

from ulfd.calibration.effects.coil_height import CoilHeight
from ulfd.calibration.effects.coil_places import CoilPlaces
from ulfd.calibration.effects.coil_size import CoilSize
from ulfd.calibration.effects.coil_units import CoilUnits
from ulfd.calibration.effects.concomitant_fields import ConcomitantFields, GradientEchoFields
from ulfd.calibration.effects.crosstalk import Crosstalk
from ulfd.calibration.effects.distortion import Distortion
from ulfd.calibration.effects.encoding_time import EncodingTime
from ulfd.calibration.effects.field_direction import FieldDirection
from ulfd.calibration.effects.gains import Gains
from ulfd.calibration.effects.gradient_asymmetry import GradientAsymmetry
from ulfd.calibration.effects.gradient_nonlinearity import GradientNonlinearity
from ulfd.calibration.effects.pose import Pose
from ulfd.calibration.effects.prephasing import Prephasing
from ulfd.calibration.effects.relaxation import Relaxation
from ulfd.calibration.effects.situation import ScannerEffect, Situation
from ulfd.calibration.effects.transverse_harmonics import TransverseHarmonics
from ulfd.calibration.effects.uneven_b0 import UnevenB0
from ulfd.calibration.effects.uneven_relaxation import UnevenRelaxation
from ulfd.calibration.effects.unexplained_distortion import UnexplainedDistortion

Kinds = Sequence[type[ScannerEffect]]

# In the order in which they act on the geometry, and appear in the report.
CATALOGUE: Kinds = (
    Pose,
    FieldDirection,
    Distortion,
    ConcomitantFields,
    GradientEchoFields,
    Prephasing,
    EncodingTime,
    GradientNonlinearity,
    GradientAsymmetry,
    UnevenB0,
    TransverseHarmonics,
    Relaxation,
    UnevenRelaxation,
    CoilSize,
    CoilHeight,
    Crosstalk,
    CoilUnits,
    Gains,
    UnexplainedDistortion,
)
# These have so many unknowns that they are tried only once the channels are seen to differ.
PER_COIL: Kinds = (CoilPlaces,)


def effects_for(situation: Situation, kinds: Kinds = CATALOGUE) -> list[ScannerEffect]:
    return [kind(situation) for kind in kinds if kind.applies(situation)]
