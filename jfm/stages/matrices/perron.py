"""The dominant eigenvalue of non-negative matrices, and its vectors: A w = λ w, vᵀA = λ vᵀ.

A general eigen-solver is accurate only relative to a vector's largest entry, and cannot tell a repeated
root from two close ones. So the matrix is split into its classes, in each of which the root is simple,
and the vectors come from sums of non-negative terms, which keep tiny entries accurate and zeros exact.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float, Int

from jfm.stages.matrices import graph

Stack = Float[np.ndarray, "draw stage stage"]
Vectors = Float[np.ndarray, "draw stage"]
Numbers = Float[np.ndarray, " draw"]

# Roots closer than this, relatively, are one repeated root.
TIE = 1e-12


@dataclass(frozen=True)
class Dominant:
    """The dominant eigenvalue and its eigenvectors.

    `right` and `left` sum to 1, and are NaN where not unique. `second` is the next largest modulus.
    """

    root: Numbers
    second: Numbers
    right: Vectors
    left: Vectors
    simple: Bool[np.ndarray, " draw"]
    periodic: Bool[np.ndarray, " draw"]

    @property
    def sensitivity(self) -> Stack:
        """∂λ/∂A[i, j] = v[i] w[j] / vᵀw (Caswell 2001, chapter 9). It exists only at a simple root."""
        overlap = np.where(self.simple, (self.left * self.right).sum(-1), np.nan)
        return self.left[:, :, None] * self.right[:, None, :] / overlap[:, None, None]


def part(matrices: Stack, stages: graph.Indices) -> Stack:
    return matrices[:, stages[:, None], stages]


def m_inverse(matrices: Stack) -> Stack:
    """The inverse of sI - B for B ≥ 0 with a root under s. Without pivoting, only diagonals can cancel."""
    half = matrices.shape[-1] // 2
    if not half:
        return 1 / matrices
    first = m_inverse(matrices[:, :half, :half])
    across, down = -first @ matrices[:, :half, half:], -matrices[:, half:, :half] @ first
    last = m_inverse(matrices[:, half:, half:] + matrices[:, half:, :half] @ across)
    return np.block([[first + across @ last @ down, across @ last], [last @ down, last]])


def _vectors(matrices: Stack, root: Numbers, anchor: Int[np.ndarray, " draw"]) -> tuple[Vectors, Vectors]:
    """Fix both vectors at 1 in the stage `anchor`, and solve for the rest."""
    draws, identity = np.arange(len(root)), np.eye(matrices.shape[-1])
    free = identity[anchor] == 0
    shifted = root[:, None, None] * identity - matrices
    inverse = m_inverse(np.where(free[:, :, None] & free[:, None, :], shifted, identity))
    right = np.einsum("dij,dj->di", inverse, np.where(free, matrices[draws, :, anchor], 1))
    left = np.einsum("di,dij->dj", np.where(free, matrices[draws, anchor], 1), inverse)
    return right, left


@dataclass(frozen=True)
class _Class:
    root: Numbers
    second: Numbers
    anchor: Int[np.ndarray, " draw"]
    resolved: Bool[np.ndarray, " draw"]


def _solve_class(block: Stack) -> _Class:
    count, size = block.shape[:2]
    if size == 1:
        return _Class(block[:, 0, 0], np.zeros(count), np.zeros(count, int), np.ones(count, bool))
    values = np.linalg.eigvals(block)
    root = values.real.max(-1)
    # The stage with the largest v w is the one whose removal leaves the best-conditioned system.
    near = m_inverse(root[:, None, None] * (1 + 1e-8) * np.eye(size) - block)
    anchor = np.abs(np.einsum("dii->di", near)).argmax(-1)
    for _ in range(3):
        right, left = _vectors(block, root, anchor)
        newton = np.einsum("di,dij,dj->d", left, block, right) / (left * right).sum(-1)
        sound = np.isfinite(newton) & (right >= 0).all(-1) & (left >= 0).all(-1)
        root = np.where(sound, newton, root)
    # Scaled so that v = w, a matrix with tiny survivals gives its other eigenvalues accurately too.
    scale = np.sqrt(right) / np.sqrt(left)
    scaled = block / scale[:, :, None] * scale[:, None, :]
    values = np.linalg.eigvals(np.where(np.isfinite(scaled).all((1, 2), keepdims=True), scaled, block))
    others = np.take_along_axis(values, np.argsort(values.real)[:, :-1], -1)
    second = np.abs(others).max(-1)
    resolved = sound & (root - others.real.max(-1) > TIE * root)
    return _Class(root, np.where(second < 4 * size * np.finfo(float).eps * root, 0, second), anchor, resolved)


def class_roots(matrices: Stack, classes: list[graph.Indices]) -> Float[np.ndarray, "draw class"]:
    with np.errstate(all="ignore"):
        return np.stack([_solve_class(part(matrices, stages)).root for stages in classes], -1)


def _right_vector(matrices: Stack, root: Numbers, anchors: np.ndarray, reach: graph.Links) -> Vectors:
    """Each dominant class that feeds no other has a non-negative eigenvector, on the stages it leads to."""
    heads = anchors[0]
    last = np.flatnonzero(reach[np.ix_(heads, heads)].sum(0) == 1)
    if len(last) > 1:
        return np.full(matrices.shape[:2], np.nan)
    support = np.flatnonzero(reach[:, heads[last[0]]])
    vector = np.zeros(matrices.shape[:2])
    anchor = np.searchsorted(support, anchors[:, last[0]])
    vector[:, support] = _vectors(part(matrices, support), root, anchor)[0]
    return vector / vector.sum(-1, keepdims=True)


def _solve_pattern(matrices: Stack) -> tuple[np.ndarray, ...]:
    links = matrices[0] > 0
    classes, reach = graph.classes(links), graph.paths(links)
    solved = [_solve_class(part(matrices, stages)) for stages in classes]
    roots = np.stack([each.root for each in solved], -1)
    root = roots.max(-1)
    leading = roots >= root[:, None] * (1 - TIE)
    cyclic = np.array([graph.period(links[np.ix_(stages, stages)]) > 1 for stages in classes])
    periodic, single = (leading & cyclic).any(-1), leading.sum(-1) == 1
    seconds = np.where(leading, np.stack([each.second for each in solved], -1), roots)
    second = np.where(periodic | ~single, root, np.minimum(seconds.max(-1), root))
    resolved = (np.stack([each.resolved for each in solved], -1) | ~leading).all(-1) & (root > 0)

    anchors = np.stack([stages[each.anchor] for stages, each in zip(classes, solved, strict=True)], -1)
    right, left = np.empty((2, *matrices.shape[:2]))
    for draws in graph.by_pattern(leading):
        heads = anchors[draws][:, leading[draws[0]]]
        right[draws] = _right_vector(matrices[draws], root[draws], heads, reach)
        left[draws] = _right_vector(matrices[draws].swapaxes(1, 2), root[draws], heads, reach.T)
    right[~resolved] = left[~resolved] = np.nan
    return root, second, right, left, single & resolved, periodic


def dominant(matrices: Stack) -> Dominant:
    sets = list(graph.by_pattern(matrices > 0))
    with np.errstate(all="ignore"):
        parts = [_solve_pattern(matrices[draws]) for draws in sets]
    order = np.argsort(np.concatenate(sets))
    return Dominant(*(np.concatenate(field)[order] for field in zip(*parts, strict=True)))
