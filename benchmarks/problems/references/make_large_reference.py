"""Make `large_reference.json` from two samplers, neither of them gmis_jax's. Needs BlackJAX.

One is BlackJAX's NUTS. The other, written here, is split Hamiltonian Monte Carlo: it follows a
Gaussian approximation exactly, for a random time, and is kicked by the remainder. Both work in the
prior's Cholesky coordinates, whitened by the Gauss–Newton matrix averaged over posterior draws.
They share only that whitening, which cannot bias them, and each has its own starts and warm-up.

The reference weights the two by their ESS, and records how far apart they are. Neither sampler
gives the evidence.
"""

import argparse
import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from benchmarks import harness
from benchmarks.problems import large_cases

CHAINS, WARM_UP, WHITENING_ROUNDS = 16, 60, 3
DRAWS_PER_CHAIN = {"counts": 1000, "aquifer": 350, "tomography": 600}
# On the curved ridge, a step that suits most chains diverges in places, and they mix badly.
LARGEST_STEP = {"counts": 1.0, "aquifer": 1.0, "tomography": 0.12}


class Whitened(NamedTuple):
    """The Cholesky coordinates are axes @ (centre + scales · y), where y is about N(0, I)."""

    axes: jax.Array
    centre: jax.Array
    scales: jax.Array
    modes: jax.Array

    def coordinates(self, y: jax.Array) -> jax.Array:
        return (self.centre + self.scales * y) @ self.axes.T

    def field(self, y: jax.Array) -> jax.Array:
        return (self.centre + self.scales * y) @ self.modes


class Posterior:
    def __init__(self, name: str) -> None:
        self.name, self.likelihood = name, large_cases.LARGE[name]().likelihood
        self.shape = large_cases.FIELDS[name].shape
        self.cholesky = large_cases.FIELDS[name].cholesky()
        self.information = jax.jit(self._information)

    def _information(self, field: jax.Array) -> jax.Array:
        if self.name not in large_cases.NOISE_STD:
            return -jax.hessian(lambda u: self.likelihood(u.reshape(self.shape)))(field)
        jacobian = jax.jacrev(lambda u: self.likelihood.forward(u.reshape(self.shape)))(field)
        return jacobian.T @ jacobian / large_cases.NOISE_STD[self.name] ** 2

    def log_density(self, frame: Whitened, y: jax.Array) -> jax.Array:
        log_prior = -0.5 * jnp.sum((frame.centre + frame.scales * y) ** 2)
        return log_prior + self.likelihood(frame.field(y).reshape(self.shape))

    def whitened_around(self, coordinates: np.ndarray) -> Whitened:
        fields = coordinates @ self.cholesky.T
        information = sum(np.asarray(self.information(u), float) for u in fields) / len(fields)
        values, axes = np.linalg.eigh(self.cholesky.T @ information @ self.cholesky)
        centre, scales = coordinates.mean(axis=0) @ axes, (1 + np.maximum(values, 0)) ** -0.5
        return Whitened(*map(jnp.asarray, (axes, centre, scales, (self.cholesky @ axes).T)))

    def optimum(self) -> np.ndarray:
        slope = jax.jit(jax.value_and_grad(lambda u: self.likelihood(u.reshape(self.shape))))

        def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = slope(self.cholesky @ z)
            return z @ z / 2 - float(value), z - np.asarray(gradient, float) @ self.cholesky

        return minimize(cost, np.zeros(len(self.cholesky)), jac=True, method="L-BFGS-B").x


# (frame, positions, step size, key) -> positions, mean acceptance, number of divergences
Transition = Callable[[Whitened, jax.Array, float, jax.Array], tuple[jax.Array, Any, Any]]


def split_hmc(posterior: Posterior) -> Transition:
    @jax.jit
    def transition(frame: Whitened, y: jax.Array, size: float, key: jax.Array) -> Any:
        remainder = jax.vmap(
            jax.value_and_grad(lambda y: posterior.log_density(frame, y) + y @ y / 2)
        )

        def step(_: int, state: Any) -> Any:
            y, p, _, force = state
            p = p + size / 2 * force
            y, p = jnp.cos(size) * y + jnp.sin(size) * p, jnp.cos(size) * p - jnp.sin(size) * y
            value, force = remainder(y)
            return y, p + size / 2 * force, value, force

        def energy(y: jax.Array, p: jax.Array, value: jax.Array, _: jax.Array) -> jax.Array:
            return jnp.sum(y**2 + p**2, axis=1) / 2 - value

        momentum_key, time_key, accept_key = jax.random.split(key, 3)
        start = (y, jax.random.normal(momentum_key, y.shape), *remainder(y))
        # A quarter turn gives an independent draw of the Gaussian.
        duration = jax.random.uniform(time_key, minval=np.pi / 4, maxval=3 * np.pi / 4)
        end = jax.lax.fori_loop(
            0, jnp.clip(jnp.ceil(duration / size), 1, 64).astype(int), step, start
        )
        gain = jnp.nan_to_num(energy(*start) - energy(*end), nan=-jnp.inf)
        accepted = jnp.log(jax.random.uniform(accept_key, gain.shape)) < gain
        acceptance = jnp.exp(jnp.minimum(gain, 0)).mean()
        return jnp.where(accepted[:, None], end[0], y), acceptance, jnp.sum(gain < -1000)

    return transition


def nuts(posterior: Posterior) -> Transition:
    import blackjax

    @jax.jit
    def transition(frame: Whitened, y: jax.Array, size: float, key: jax.Array) -> Any:
        sampler = blackjax.nuts(
            lambda y: posterior.log_density(frame, y),
            size,
            jnp.ones(y.shape[1]),
            max_num_doublings=6,
        )
        state, info = jax.vmap(sampler.step)(
            jax.random.split(key, len(y)), jax.vmap(sampler.init)(y)
        )
        return state.position, info.acceptance_rate.mean(), info.is_divergent.sum()

    return transition


def warm_up(
    transition: Transition, frame: Whitened, key: jax.Array, steps: int, largest_step: float
) -> tuple[jax.Array, float]:
    """Positions, and a step size at which about 80% is accepted, or else `largest_step`."""
    start_key, key = jax.random.split(key)
    # A full-sized Gaussian draw would lie far off a curved ridge.
    y, size = 0.3 * jax.random.normal(start_key, (CHAINS, len(frame.centre))), 0.1
    for number, step_key in enumerate(jax.random.split(key, steps)):
        y, acceptance, _ = transition(frame, y, size, step_key)
        size *= float(np.exp(2 * (float(acceptance) - 0.8) / np.sqrt(1 + number)))
        size = min(size, largest_step)
    return y, size


def moments(
    transition: Transition, frame: Whitened, key: jax.Array, draws: int, largest_step: float
) -> dict[str, Any]:
    from blackjax.diagnostics import effective_sample_size, potential_scale_reduction

    warm_key, key = jax.random.split(key)
    y, size = warm_up(transition, frame, warm_key, WARM_UP, largest_step)
    fields, divergences = [], 0
    for step_key in jax.random.split(key, draws):
        y, _, diverged = transition(frame, y, size, step_key)
        fields.append(np.asarray(frame.field(y)))
        divergences += int(diverged)
    chains = np.stack(fields, axis=1)
    mean = chains.mean(axis=(0, 1), dtype=float)
    squares = (chains - mean) ** 2
    return {
        "mean": mean,
        "std": np.sqrt(squares.mean(axis=(0, 1))),
        "mean_ess": np.asarray(jax.jit(effective_sample_size)(chains)),
        "std_ess": np.asarray(jax.jit(effective_sample_size)(squares)),
        "draws": CHAINS * draws,
        "step_size": size,
        "divergences": divergences,
        "largest_r_hat": float(potential_scale_reduction(chains).max()),
    }


def combined(runs: dict[str, dict[str, Any]]) -> dict[str, Any]:
    first, second = runs.values()
    found: dict[str, Any] = {"log_evidence": None, "agreement": {}}
    # The standard error of an sd is that of a mean over √2, for a Gaussian.
    for name, spread in (("mean", first["std"]), ("std", first["std"] / np.sqrt(2))):
        ess = np.array([run[f"{name}_ess"] for run in runs.values()], float)
        found[name] = np.average([first[name], second[name]], axis=0, weights=ess.mean(axis=1))
        found[f"{name}_ess"] = ess.sum(axis=0)
        gap = np.abs(first[name] - second[name])
        scores = gap / (spread * np.sqrt(np.sum(1 / ess, axis=0)))
        found["agreement"][name] = {
            "largest_gap_in_sd": np.max(gap / first["std"]),
            "largest_gap_in_standard_errors": scores.max(),
            "rms_gap_in_standard_errors": np.sqrt(np.mean(scores**2)),
        }
    found["samplers"] = {
        name: {key: value for key, value in run.items() if np.ndim(value) == 0}
        | {f"least_{key}": float(run[key].min()) for key in ("mean_ess", "std_ess")}
        for name, run in runs.items()
    }
    return found


def reference(name: str, draws: int) -> dict[str, Any]:
    posterior = Posterior(name)
    transitions = {"split_hmc": split_hmc(posterior), "blackjax_nuts": nuts(posterior)}
    whitening_key, *keys = jax.random.split(jax.random.key(0), 3)
    frame = posterior.whitened_around(posterior.optimum()[None])
    for key in jax.random.split(whitening_key, WHITENING_ROUNDS):
        y, _ = warm_up(transitions["split_hmc"], frame, key, WARM_UP // 3, LARGEST_STEP[name])
        frame = posterior.whitened_around(np.asarray(frame.coordinates(y), float))
    runs = {}
    for (sampler, transition), key in zip(transitions.items(), keys, strict=True):
        runs[sampler] = harness.log(moments(transition, frame, key, draws, LARGEST_STEP[name]))
        if not runs[sampler]["largest_r_hat"] < 1.01:
            raise RuntimeError(f"The {sampler} chains disagree on {name}, so it is not written.")
    return combined(runs)


def as_json(content: dict[str, Any]) -> str:
    """Four significant digits, and one line for each list."""
    text = json.dumps(content, default=lambda array: array.tolist(), allow_nan=False)
    text = json.dumps(json.loads(text, parse_float=lambda x: float(f"{float(x):.4g}")), indent=1)
    return re.sub(r"\[[^]]+\]", lambda found: "".join(found[0].split()), text) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=large_cases.REFERENCE_FILE)
    parser.add_argument("--only", choices=large_cases.LARGE, help="keep the file's other entries")
    parser.add_argument("--draws", type=int, help=f"for each of the {CHAINS} chains")
    arguments = parser.parse_args()
    content = json.loads(arguments.out.read_text()) if arguments.out.exists() else {}
    for name in [arguments.only] if arguments.only else large_cases.LARGE:
        content[name] = reference(name, arguments.draws or DRAWS_PER_CHAIN[name])
        arguments.out.write_text(as_json(content))


if __name__ == "__main__":
    main()
