"""Matrices drawn about an estimate, with its standard errors: beta for chances, and gamma for the rest."""

import numpy as np
from scipy.special import betaincinv, gammaincinv, ndtr

from jfm.stages.matrices.matrix import StageMatrix

# Nodes at which a distribution's quantiles are taken, since inverting it for every draw is slow.
_SCORES = np.linspace(-5, 5, 201)


def _beta_shapes(mean: np.ndarray, error: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shapes of betas with these moments. No chance has a variance above mean (1 - mean)."""
    size = np.maximum(mean * (1 - mean) / error**2 - 1, 0.01)
    return mean * size, (1 - mean) * size


def _by_score(quantiles: np.ndarray, scores: np.ndarray) -> np.ndarray:
    return np.interp(scores, _SCORES, quantiles)


def draw_chances(mean: np.ndarray, error: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Betas from normal scores, whose last axis runs over the chances."""
    drawn = np.broadcast_to(mean, scores.shape).copy()
    for place in np.flatnonzero((error > 0) & (mean > 0) & (mean < 1)):
        shapes = _beta_shapes(mean[place], error[place])
        drawn[..., place] = _by_score(betaincinv(*shapes, ndtr(_SCORES)), scores[..., place])
    return drawn


def _correlated(
    mean: np.ndarray, covariance: np.ndarray, chance: np.ndarray, generator: np.random.Generator, count: int
) -> np.ndarray:
    """One column, with the dependence of its entries kept in their normal scores."""
    error = np.sqrt(np.maximum(np.diag(covariance), 0))
    scale = np.where(error > 0, error, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    scores = generator.normal(size=(count, len(mean))) * np.sqrt(np.maximum(values, 0)) @ vectors.T
    drawn = draw_chances(mean, error * chance, scores)
    for place in np.flatnonzero(~chance & (error > 0) & (mean > 0)):
        shape = (mean[place] / error[place]) ** 2
        drawn[:, place] *= _by_score(gammaincinv(shape, ndtr(_SCORES)), scores[:, place]) / shape
    return drawn


def _independent(
    mean: np.ndarray, error: np.ndarray, chance: np.ndarray, generator: np.random.Generator, count: int
) -> np.ndarray:
    drawn, loose = np.tile(mean, (count, 1)), (error > 0) & (mean > 0)
    beta, gamma = loose & chance & (mean < 1), loose & ~chance
    drawn[:, beta] = generator.beta(*_beta_shapes(mean[beta], error[beta]), (count, beta.sum()))
    shape = (mean[gamma] / error[gamma]) ** 2
    drawn[:, gamma] *= generator.gamma(shape, size=(count, gamma.sum())) / shape
    return drawn


def draw_matrices(matrix: StageMatrix, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws of survival and of offspring. Where births are not named, all counts as survival, unbounded."""
    whole, generator = matrix.projection, np.random.default_rng([seed, 1])
    lived = whole if matrix.survival is None else matrix.survival
    survival, offspring = np.zeros((2, count, *whole.shape))
    for source, mean in enumerate(whole.T):
        chance = (lived[:, source] == mean) & (matrix.survival is not None)
        if matrix.covariance is not None:
            drawn = _correlated(mean, matrix.covariance[source], chance, generator, count)
        else:
            errors = np.zeros_like(whole) if matrix.standard_errors is None else matrix.standard_errors
            drawn = _independent(mean, errors[:, source], chance, generator, count)
        alive = drawn * (lived[:, source] / np.where(mean > 0, mean, 1))
        offspring[..., source] = drawn - alive
        if matrix.survival is not None:
            alive /= np.maximum(alive.sum(-1, keepdims=True) / max(lived[:, source].sum(), 1), 1)
        survival[..., source] = alive
    return survival, offspring
