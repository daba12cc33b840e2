"""A scalp and a skull for a subject who has no MRI, made by deforming a template head to fit the image.

The template is first placed and scaled as a whole. Each of its surfaces is then deformed on its own: along *rays*,
which are the normals at its vertices, the image says where the boundary is likely to lie, and a smooth field of
displacements is fitted to those places. Lengths are in metres.
"""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import special
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

from ulfd.anatomy.fiducials import as_found, find_fiducials
from ulfd.anatomy.head_image import HeadImage, NoFit
from ulfd.anatomy.layers import OFFSETS, boundary_costs
from ulfd.anatomy.search import PoseSearch
from ulfd.anatomy.surface import Surface
from ulfd.anatomy.tissue_model import SIMILARITY, Tissues, displacement_basis, step_transform
from ulfd.model.poses import HEAD_RADIUS
from ulfd.volumes import orthogonal_grid

# The side of the voxels on which the template is drawn, and the thickness that its skull is given.
_TEMPLATE_STEP, _TEMPLATE_SKULL = 0.004, 0.006
# A real head departs from the scaled template by this standard deviation, with this correlation length.
_DEPARTURE, _SMOOTHNESS = 0.004, 0.022
# The prior standard deviations of the shifts, rotations, growth and strains of `displacement_basis`.
_AFFINE_DEPARTURES = np.repeat([0.006, 0.003, 0.006, 0.002], [3, 3, 1, 5])
# Each pass of a fit says whether the surface may bend or only move affinely. It then lists, for each of its iterations,
# the standard deviation within which the boundary is sought around the last estimate.
Passes = tuple[tuple[bool, tuple[float, ...]], ...]
_PLACING: Passes = ((False, (0.006, 0.005, 0.004)), (False, (0.004, 0.003, 0.003)))
_BENDING: Passes = ((False, (0.006, 0.005, 0.004)), (True, (0.004,) * 3), (True, (0.003, 0.003, 0.0025)))
# The starts of the skull's fit: nods in degrees, and relative changes of size. Those are negative because most people's
# skull and scalp are thicker than the template's.
_NODS, _GROWTHS = (-26, -13, 0, 13, 26), (-0.02, -0.1)
# The least standard deviation of one ray's boundary. Neighbouring rays share voxels, so they are not independent.
_SUREST_RAY = 0.0015
# The cost, as minus the log likelihood, at which a ray's weight is halved.
_POOR_FIT = 6.0
# A ray with more than this weight counts as showing its boundary clearly.
_CLEAR = 0.3
# The number of rays in the final fit and in the trial of each start, and the knots of the smooth deformation.
_RAYS, _FEW_RAYS, _KNOTS = 2000, 400, 300
# The least gap between the shells of the head model, and the coarsest resolution that can still show a skull.
_THINNEST_LAYER, _LARGEST_VOXEL = 0.003, 0.0075
# Towards the neck no skin lies outside the skull, so the outer shell is closed this far from the inner one.
_THICKEST_COVER = 0.03
# An object is a head only if this fraction of its skull shows, and its size is in this range of the template's.
_LEAST_SEEN, _SIZES = 0.5, (0.55, 1.3)
# In the transform to the template, each fiducial counts as this share of the whole skull. On the heads in
# benchmarks/landmarks.py, three times as much did no better.
_FIDUCIAL_WEIGHT = 0.1


@dataclass(frozen=True)
class Template:
    """An average head, in its own frame.

    scalp:        the surface of the skin
    inner_skull:  the inner surface of the skull
    fiducials:    the left preauricular point, the nasion and the right preauricular point, of shape (3, 3)
    """

    scalp: Surface
    inner_skull: Surface
    fiducials: np.ndarray


@dataclass(frozen=True)
class FittedSurface:
    """A surface of the template after it has been fitted to the image.

    surface:  the result, in the array frame
    seen:     the fraction of the rays along which the image shows the boundary clearly
    scatter:  the root-mean-square distance between the surface and the boundary along those rays
    skull:    the thickness of the skull at each vertex
    cost:     how much worse the rays fit at the surface than each would at its own best place; lower is better
    """

    surface: Surface
    seen: float
    scatter: float
    skull: np.ndarray
    cost: float


@dataclass(frozen=True)
class HeadModel:
    """The fitted head, in the array frame.

    scalp, inner_skull:  the two fitted surfaces
    shells:              the inner skull, the outer skull and the skin, nested as a boundary-element model needs them
    fiducials:           the left preauricular point, the nasion and the right preauricular point, of shape (3, 3)
    is_found:            for each of those, whether the head's own shape gave it. If not, it is the template's, carried
                         onto the fitted scalp
    to_template:         the affine transform (4, 4) that best lays this head on the template
    """

    scalp: FittedSurface
    inner_skull: FittedSurface
    shells: tuple[Surface, Surface, Surface]
    fiducials: np.ndarray
    is_found: np.ndarray
    to_template: np.ndarray


def fit_head(image: HeadImage, template: Template) -> HeadModel:
    """Fit the template's inner skull and scalp to the image. Raises `NoFit` if it shows no head with a skull."""
    if image.blur > _LARGEST_VOXEL:
        raise NoFit(
            f"the image resolves only {image.stated_resolution}, which is too coarse to show a skull. Take a whole "
            "scan with voxels of 6 mm or less."
        )
    to_array = _levelled(np.linalg.inv(_scaled(image, template)), template.inner_skull)
    sizes = np.linalg.svd(to_array[:3, :3], compute_uv=False)
    if not _SIZES[0] < sizes.min() <= sizes.max() < _SIZES[1]:
        raise NoFit("the object does not have the shape of a head.")
    start = _best_start(image, template.inner_skull.moved(to_array))
    inner = _deformed(image, start, is_skin=False)
    if inner.seen < _LEAST_SEEN:
        raise NoFit(f"the image shows a skull along only {inner.seen:.0%} of its place.")
    to_array = _turned_like(to_array, template.inner_skull, inner.surface)
    scalp = _deformed(image, template.scalp.moved(to_array), is_skin=True)
    fiducials = apply_affine(to_array, template.fiducials)
    for _ in range(3):
        normals = scalp.surface.normals[cdist(fiducials, scalp.surface.points).argmin(axis=1)]
        fiducials = fiducials - scalp.surface.distance(fiducials)[:, None] * normals
    fiducials, is_found = find_fiducials(image, scalp.surface, fiducials)
    to_template = _to_template(inner.surface, fiducials, is_found, template)
    return HeadModel(scalp, inner, _shells(inner, scalp.surface), fiducials, is_found, to_template)


def _to_template(skull: Surface, fiducials: np.ndarray, is_found: np.ndarray, template: Template) -> np.ndarray:
    """The affine transform (4, 4) of least squares from the inner `skull` and the found fiducials to the template's.

    A skull is nearly round, so the fiducials help to fix its turn. The scalp is left out, because its thickness differs
    between people and says nothing of where the brain lies.
    """
    points = np.vstack([skull.points, fiducials])
    targets = np.vstack([template.inner_skull.points, as_found(template.fiducials)])
    scales = np.sqrt(np.append(np.full(len(skull.points), 1 / len(skull.points)), _FIDUCIAL_WEIGHT * is_found))[:, None]
    rows = np.column_stack([points, np.ones(len(points))])
    return np.vstack([np.linalg.lstsq(scales * rows, scales * targets, rcond=None)[0].T, [0, 0, 0, 1]])


def _scaled(image: HeadImage, template: Template) -> np.ndarray:
    """The rotation, shift and scaling (4, 4) from the array frame to the template's that fit the image best."""
    corners = template.scalp.points
    points, affine = orthogonal_grid(np.array([corners.min(axis=0) - 0.03, corners.max(axis=0) + 0.03]), _TEMPLATE_STEP)
    skin, skull = (
        surface.distance(points.reshape(-1, 3)).reshape(points.shape[:3])
        for surface in (template.scalp, template.inner_skull)
    )
    head, brain, bone = (np.clip(0.5 - each / _TEMPLATE_STEP, 0, 1) for each in (skin, skull, skull - _TEMPLATE_SKULL))
    maps = np.stack([head, brain, bone, np.ones(head.shape)], axis=-1).astype(np.float32)
    turns = Rotation.from_rotvec(np.radians(20) * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])).as_matrix()
    return PoseSearch(image, Tissues(maps, affine), lambda _: template.inner_skull.centre).best(turns, SIMILARITY)


def _levelled(to_array: np.ndarray, skull: Surface) -> np.ndarray:
    """The transform `to_array`, rotated about the head's left–right axis until the template looks straight ahead.

    The top of a skull is nearly round, so the fit of the whole head says little about how far the head nods.
    """
    right, front, _ = (to_array[:3, :3] / np.linalg.norm(to_array[:3, 0])).T
    turn = Rotation.align_vectors([right, np.cross([0, 0, 1], right)], [right, front])[0]
    return _rotation_about(apply_affine(to_array, skull.centre), turn) @ to_array


def _turned_like(to_array: np.ndarray, template: Surface, fitted: Surface) -> np.ndarray:
    """The transform `to_array`, with the rotation added that the `template` surface underwent as it was `fitted`."""
    before = template.moved(to_array)
    turn = Rotation.align_vectors(fitted.points - fitted.centre, before.points - before.centre)[0]
    return _rotation_about(before.centre, turn) @ to_array


def _rotation_about(centre: np.ndarray, turn: Rotation) -> np.ndarray:
    return step_transform(np.append(np.zeros(3), HEAD_RADIUS * turn.as_rotvec()), centre)


def _best_start(image: HeadImage, skull: Surface) -> Surface:
    """The skull after a rigid and affine fit from several nods and sizes. The skull's base decides between them."""
    steps = HEAD_RADIUS * np.array([[0, 0, 0, np.radians(nod), 0, 0, growth] for nod in _NODS for growth in _GROWTHS])
    starts = (skull.moved(step_transform(step, skull.centre)) for step in steps)
    fits = (_deformed(image, start, False, _PLACING, _FEW_RAYS) for start in starts)
    return min(fits, key=lambda fit: fit.cost).surface


def _deformed(
    image: HeadImage, template: Surface, is_skin: bool, passes: Passes = _BENDING, count: int = _RAYS
) -> FittedSurface:
    """Fit one surface: the skin if `is_skin`, and otherwise the inner skull.

    Two steps alternate. Each of `count` rays says where the boundary lies near the present surface, and a smooth
    displacement of the template is fitted to those places.
    """
    rays = np.random.default_rng(0).permutation(len(template.points))[:count]
    knots = template.points[rays[:_KNOTS]]
    smooth_basis = _smooth_basis(template.points, knots) if passes is _BENDING else np.zeros((len(template.points), 0))
    strains = displacement_basis(template.points - template.centre) * _AFFINE_DEPARTURES
    surface = template
    for may_bend, leeways in passes:
        normals = surface.normals[rays]
        costs, skulls = boundary_costs(image, surface.points[rays], normals, is_skin)
        bends = (normals[:, :, None] * smooth_basis[rays, None]).reshape(len(rays), -1)
        basis = np.hstack([np.einsum("ni,nip->np", normals, strains[rays]), *[bends] * may_bend])
        so_far, offsets = np.sum((surface.points - template.points)[rays] * normals, axis=1), np.zeros(len(rays))
        for leeway in leeways:
            shares, found, trust = _ray_posterior(costs, offsets, leeway)
            weights = _regression(basis, so_far + found, trust / _SUREST_RAY**2)
            offsets = basis @ weights - so_far
        shifts = strains @ weights[: strains.shape[2]]
        if may_bend:
            shifts += smooth_basis @ weights[strains.shape[2] :].reshape(3, -1).T
        surface = replace(template, points=template.points + shifts)
    is_seen = trust > _CLEAR
    scatter = np.sqrt(np.sum((found - offsets)[is_seen] ** 2) / max(is_seen.sum(), 1))
    excess = np.sum(shares * skulls, axis=1) - _TEMPLATE_SKULL
    thicker = _regression(smooth_basis[rays], excess, trust / _TEMPLATE_SKULL**2)
    losses = np.sum(shares * costs, axis=1) - costs.min(axis=1) + ((found - offsets) / leeway) ** 2 / 2
    cost = float(np.log1p(losses).mean())
    return FittedSurface(surface, float(is_seen.mean()), float(scatter), _TEMPLATE_SKULL + smooth_basis @ thicker, cost)


def _ray_posterior(costs: np.ndarray, offsets: np.ndarray, leeway: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Combine the `costs` of each ray with a Gaussian prior of width `leeway` about its present offset.

    Returns each ray's posterior over `OFFSETS`, the mean of that, and a weight from 0 to 1. The weight is high where
    the image narrowed the prior, the layers fit well, and the boundary lies near the present offset.
    """
    shares = special.softmax(-costs - ((OFFSETS - offsets[:, None]) / leeway) ** 2 / 2, axis=1)
    found = shares @ OFFSETS
    sureness = np.clip(1 - (shares @ OFFSETS**2 - found**2) / leeway**2, 0, 1)
    poorness, stray = np.sum(shares * costs, axis=1) / _POOR_FIT, (found - offsets) / (1.5 * leeway)
    return shares, found, sureness / (1 + poorness**2) / (1 + stray**2)


def _smooth_basis(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """P smooth functions at N `points`, of shape (N, P), for one component of a head's departure from the template.

    With independent weights of unit variance, their sum approximates a Gaussian process that has the standard deviation
    `_DEPARTURE` and the correlation length `_SMOOTHNESS`. This is Nyström's approximation on the `knots`.
    """
    variances, axes = np.linalg.eigh(_kernel(knots, knots))
    kept = variances > 1e-3 * variances.max()
    return _DEPARTURE * _kernel(points, knots) @ (axes[:, kept] / np.sqrt(variances[kept]))


def _regression(basis: np.ndarray, values: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The most probable weights of `basis` for `values` of these inverse variances, under a unit Gaussian prior."""
    return np.linalg.solve(basis.T * precisions @ basis + np.eye(basis.shape[1]), (precisions * values) @ basis)


def _kernel(points: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.exp(-cdist(points, others, "sqeuclidean") / (2 * _SMOOTHNESS**2))


def _shells(inner: FittedSurface, scalp: Surface) -> tuple[Surface, Surface, Surface]:
    """The inner skull, the outer skull and the skin. Their vertices lie on shared radii, so that they cannot cross."""
    skull, centre = inner.surface, inner.surface.centre
    radii = np.linalg.norm(skull.points - centre, axis=1)
    rays = (skull.points - centre) / radii[:, None]
    skin = np.clip(scalp.radii(centre, rays), radii + 2 * _THINNEST_LAYER, radii + _THICKEST_COVER)
    outer = np.clip(radii + inner.skull, radii + _THINNEST_LAYER, skin - _THINNEST_LAYER)
    outer_skull, outer_skin = (replace(skull, points=centre + each[:, None] * rays) for each in (outer, skin))
    return skull, outer_skull, outer_skin
