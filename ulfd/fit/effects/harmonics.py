"""Departures of B0 from a uniform field, and of the gradients from linear ones, as spherical harmonics."""

from abc import abstractmethod

import numpy as np

from ulfd.fit.effect import EffectEstimate, Finding, Role
from ulfd.fit.effects.base import FieldEffect, FitContext, ScannerEffect
from ulfd.model.encoding import Encoding
from ulfd.model.harmonics import HARMONICS, REFERENCE_RADIUS, harmonic_tables, sphere_directions
from ulfd.model.physical import PhysicalMapping
from ulfd.model.polynomial import monomials

AT_THE_REFERENCE_RADIUS = f"{REFERENCE_RADIUS * 1e3:.0f} mm from the centre"


class FieldHarmonics(FieldEffect):
    """An effect that adds to the fields' `harmonics`."""

    @abstractmethod
    def weights(self, mapping: PhysicalMapping, values: np.ndarray) -> np.ndarray:
        """What the values add to the mapping's `harmonics`, with their shape (4, 12)."""

    def apply(self, encoding: Encoding, values: np.ndarray) -> Encoding:
        """Add the `weights` to the harmonics."""
        mapping = encoding.fields
        return encoding.with_fields(harmonics=mapping.harmonics + self.weights(mapping, values))

    def peaks(self, outcome: EffectEstimate) -> np.ndarray:
        """The most that it adds to B0 and to each gradient at the reference radius, as shares (4,) of a gradient's
        field.
        """
        along_b0 = harmonic_tables()[:, 2] @ monomials(sphere_directions(500), 3).T
        return np.abs(self.weights(outcome.encoding.fields, outcome.values) @ along_b0).max(axis=1)


_OF_X_Y_Z = [HARMONICS.index((3, m)) for m in (1, -1, 0)]
_TYPICAL = np.array([0.01, 0.01, 0.01, 0.007])
# If B0 has turned further than this since they were measured, the helmet has moved among the gradient coils.
_SAME_B0 = np.cos(np.radians(3))


class GradientNonlinearity(FieldHarmonics):
    """The third-order harmonic that every symmetric gradient coil has.

    One value is the z coil's. The x and y coils have three between them, because their turn about B0 is not known.
    """

    size = 4
    changes_b0 = False
    flaw, remedy, is_usual = "nonlinear gradients", "Check the gradient coils against their design.", True

    def __init__(self, context: FitContext) -> None:
        super().__init__(context)
        self.odds, self.spread, self._known = context.odds(10), _TYPICAL, np.zeros((3, 3))
        known, frame = context.start.array.gradients, context.start.scanner.frame
        if known and context.is_physical and abs(known.b0 @ frame[2]) > _SAME_B0:
            self.role, self._known = Role.ALWAYS, frame @ known.nonlinearity @ frame.T
            self.spread = np.full(self.size, max(known.uncertainty, _TYPICAL.min() / 20))

    def tensor(self, values: np.ndarray) -> np.ndarray:
        """The coils' nonlinearity as a symmetric tensor (3, 3) along the scanner's axes.

        The values add to the nonlinearity that a commissioned array already states.
        """
        z, x, y, shared = values
        return self._known + np.array([[x, shared, 0], [shared, y, 0], [0, 0, z]])

    def weights(self, mapping: PhysicalMapping, values: np.ndarray) -> np.ndarray:
        """Each gradient gets the coils' harmonics in the proportions in which it uses the coils."""
        directions = mapping.gradients / np.linalg.norm(mapping.gradients, axis=1, keepdims=True)
        weights = np.zeros_like(mapping.harmonics)
        weights[1:, _OF_X_Y_Z] = directions @ self.tensor(values)
        return weights

    def finding(self, outcome: EffectEstimate) -> Finding | None:
        """How far each gradient departs from a linear one."""
        if not (outcome.is_clear or self._known.any()):
            return Finding("Linearity", "no nonlinearity of the gradients shows") if self.context.is_physical else None
        read, first, second = self.peaks(outcome)[1:]
        text = (
            f"read, step 1 and step 2 depart from linear by up to {read:.1%}, {first:.1%} and {second:.1%}, "
            f"{AT_THE_REFERENCE_RADIUS} (third-order harmonics)"
        )
        return Finding("Linearity", text, {"gradient_nonlinearity": float(max(read, first, second))})


class GradientAsymmetry(FieldHarmonics):
    """Every second-order and third-order harmonic of each gradient, as a misplaced winding or a
    near wall would give.
    """

    size = 3 * len(HARMONICS)
    spread = np.full(size, 0.001)
    odds = 0.05
    changes_b0 = False
    flaw, remedy = "asymmetric gradients", "Check the gradient coils' windings, and their distance from the shield."

    @classmethod
    def applies(cls, context: FitContext) -> bool:
        """It applies only to a fit that starts from a physical mapping."""
        return context.is_physical

    def weights(self, mapping: PhysicalMapping, values: np.ndarray) -> np.ndarray:
        """The values are the three gradients' own weights."""
        return np.vstack([np.zeros(len(HARMONICS)), values.reshape(3, -1)])

    def finding(self, outcome: EffectEstimate) -> Finding | None:
        """The size of the largest such field."""
        if not outcome.is_clear:
            return None
        peak = float(self.peaks(outcome).max())
        text = (
            f"the gradients have other harmonics than symmetric coils do, up to {peak:.1%}, {AT_THE_REFERENCE_RADIUS}"
        )
        return Finding("Asymmetry", text, {"gradient_asymmetry": peak})


class UnevenB0(FieldHarmonics):
    """The harmonics of B0, as shares of the read gradient's field. They shift the image along the readout.

    Those of the first order cannot be told from the read gradient. The prior is that of a B0 of 50 µT which is 0.1 %
    uneven.
    """

    flaw, remedy, is_usual = "an uneven B0", "Shim B0, and look for magnetised parts near the helmet.", True
    size = len(HARMONICS)
    spread = np.array([0.0012 if order == 2 else 0.0007 for order, _ in HARMONICS])

    def __init__(self, context: FitContext) -> None:
        super().__init__(context)
        self.odds = context.odds(10)

    def weights(self, mapping: PhysicalMapping, values: np.ndarray) -> np.ndarray:
        """The values are B0's own weights."""
        return np.vstack([values, np.zeros((3, len(HARMONICS)))])

    def finding(self, outcome: EffectEstimate) -> Finding | None:
        """How uneven B0 is, in hertz if the sequence is stated."""
        if not outcome.is_clear:
            return Finding("Evenness", "no unevenness of B0 shows") if self.context.is_physical else None
        mapping, larmor, readout = (
            outcome.encoding.fields,
            self.context.sequence.larmor,
            self.context.readout_time,
        )
        voxels = float(self.peaks(outcome)[0] * np.linalg.norm(mapping.gradients[0]))
        if not (larmor and readout):
            return Finding(
                "Evenness", f"an uneven B0 shifts the readout by {voxels:.2f} voxels {AT_THE_REFERENCE_RADIUS}"
            )
        text = (
            f"B0 is uneven by up to {voxels / readout:.1f} Hz ({voxels / readout / larmor:.2%}), "
            f"{AT_THE_REFERENCE_RADIUS}"
        )
        return Finding("Evenness", text, {"b0_unevenness": voxels / readout / larmor})


class TransverseHarmonics(ScannerEffect):
    """A change of the factor on the harmonics' parts across B0.

    The model takes the simplest field that has each harmonic along B0. Other fields have the same part along B0, so the
    rest is less sure. With this effect, what the data cannot settle shows in the predicted error.
    """

    size = 1
    role = Role.IF_NEEDED
    spread = np.array([0.7])
    widest = 1.0

    @classmethod
    def applies(cls, context: FitContext) -> bool:
        """Fields across B0 show only where the concomitant ones do."""
        return context.has_concomitant_fields

    def apply(self, encoding: Encoding, values: np.ndarray) -> Encoding:
        """Set the factor to 1 plus the value."""
        return encoding.with_fields(transverse=1 + values[0])
