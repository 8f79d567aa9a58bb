"""Curvature without derivatives: regress past solves' residuals on their coefficients."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Bool, Float

from .._base.arrays import Array, Scalar, matmul
from .._base.compiling import jit_quickly
from .._mixture.clusters import Sample
from .._mixture.stack import Dense, Stack, for_each, ranked

# The numbers of a component's leading axes that are tried, besides all of them.
_SIZES = (16, 48)
# Rows for each unknown, at which a regression's error is near its floor.
_ROWS_EACH = 4


class Linear(NamedTuple):
    """residuals ≈ intercept + point @ slopes, with squared prediction `errors`."""

    intercept: Float[Array, "*slot datum"]
    slopes: Float[Array, "*slot dim datum"]
    errors: Float[Array, "*slot datum"]


def least_squares(inputs: jax.Array, outputs: jax.Array, is_chosen: jax.Array) -> Linear:
    """Regress `outputs` on `inputs`, over the chosen rows.

    Columns of zeros are not counted as unknowns. The errors come from generalised cross-validation
    (Craven and Wahba, 1979).
    """
    count, size, mask = is_chosen.sum(), inputs.any(axis=0).sum(), is_chosen[:, None]
    inputs, outputs = (jnp.where(mask, part, 0) for part in (inputs, outputs))
    centre, offset = inputs.sum(axis=0) / count, outputs.sum(axis=0) / count
    inputs, outputs = mask * (inputs - centre), mask * (outputs - offset)
    scales = jnp.linalg.norm(inputs, axis=0) + 1e-15
    inputs /= scales
    ridge = 100 * jnp.finfo(inputs.dtype).eps * jnp.eye(len(scales))
    factor = cho_factor(matmul(inputs.T, inputs) + ridge)
    slopes = cho_solve(factor, matmul(inputs.T, outputs))
    # A second pass takes out what the ridge and rounding left.
    slopes += cho_solve(factor, matmul(inputs.T, outputs - matmul(inputs, slopes)))
    # Generalised cross-validation: the error on new rows, from the error on these.
    errors = (
        jnp.sum((outputs - matmul(inputs, slopes)) ** 2, axis=0) * count / (count - size - 1) ** 2
    )
    slopes /= scales[:, None]
    is_sound = (count > 1.2 * size + 4) & jnp.isfinite(errors)
    return Linear(offset - matmul(centre, slopes), slopes, jnp.where(is_sound, errors, jnp.inf))


@jit_quickly
def linearised(
    stack: Stack, sample: Sample, residuals: Float[Array, "row datum"], responsibilities: Array
) -> Linear:
    """Fit each cluster's linear model, on its heaviest rows and with the axes that predict best."""
    dim, is_solved = sample.points.shape[1], jnp.isfinite(residuals).all(axis=1)

    def fit(base: Dense, log_shares: jax.Array) -> Linear:
        shares = jax.nn.softmax(log_shares)
        ranks = jnp.argsort(jnp.argsort(-jnp.where(is_solved, log_shares, -jnp.inf)))
        along = matmul(sample.points - base.mean, base.axes.T)

        def with_axes(size: jax.Array) -> Linear:
            rows = jnp.maximum(2 / jnp.sum(shares**2), _ROWS_EACH * jnp.maximum(size, 8))
            inputs = jnp.where(jnp.arange(dim) < size, along, 0)
            return least_squares(inputs, residuals, is_solved & (ranks < rows))

        tried = jax.lax.map(with_axes, jnp.array([*(n for n in _SIZES if n < dim), dim]))
        intercept, slopes, errors = (part[tried.errors.sum(axis=1).argmin()] for part in tried)
        slopes = matmul(base.axes.T, slopes)
        return Linear(intercept - matmul(base.mean, slopes), slopes, errors)

    # Rows whose weight has underflowed rank by their misfit.
    misfits = jnp.log1p(jnp.sum(jnp.nan_to_num(residuals) ** 2, axis=1))
    shares = responsibilities * sample.weights
    log_shares = jnp.where(
        shares > 0, jnp.log(shares), -1e3 - misfits + jnp.log(responsibilities + 1e-30)
    )
    return for_each(fit, stack.log_weights > -jnp.inf, stack.gaussians, log_shares)


@jit_quickly
def gauss_newton(stack: Stack, models: Linear, temperature: Scalar) -> Stack:
    """The linear models' tempered posteriors, with their errors counted as further noise."""

    def posterior(base: Dense, model: Linear) -> Dense:
        dim, data = model.slopes.shape
        root_precision = jnp.sqrt(temperature / (1 + temperature * model.errors))
        padding = (0, max(dim - data, 0))
        matrix = jnp.pad(model.slopes * root_precision, ((0, 0), padding))
        axes, gains, right = jnp.linalg.svd(matrix, full_matrices=False)
        pull = matmul(right, jnp.pad(root_precision * model.intercept, padding))
        fit = ranked(
            Dense(matmul(axes, -gains / (1 + gains**2) * pull), axes.T, (1 + gains**2) ** -0.5)
        )
        is_sound = jnp.isfinite(model.errors).all()
        return jax.tree.map(functools.partial(jnp.where, is_sound), fit, base)

    is_used = stack.log_weights > -jnp.inf
    return stack._replace(gaussians=for_each(posterior, is_used, stack.gaussians, models))


@jit_quickly
def overlooked(
    basis: Float[Array, "direction leading"],
    leading: Float[Array, "row leading"],
    residuals: Float[Array, "row datum"],
    is_chosen: Bool[Array, " row"],
) -> tuple[Float[Array, "datum leading"], Float[Array, "2"]]:
    """The slopes outside `basis`, strongest first, and the errors without and with them."""
    points = matmul(leading, basis.T)
    inside = least_squares(points, residuals, is_chosen)
    # As many leading coefficients as the rows can support.
    is_supported = jnp.arange(leading.shape[1]) < is_chosen.sum() / 1.3 - len(basis)
    outside = jnp.where(is_supported, leading - matmul(points, basis), 0)
    both = least_squares(jnp.hstack([points, outside]), residuals, is_chosen)
    directions, gains, _ = jnp.linalg.svd(both.slopes[len(basis) :], full_matrices=False)
    return (directions * gains).T, jnp.array([inside.errors.sum(), both.errors.sum()])
