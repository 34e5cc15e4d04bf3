"""Try a user's code before a run, and find the function to blame when a run gives NaN."""

import hashlib
from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jfm.errors import InputError
from jfm.models.arrays import Array
from jfm.models.fusion import compiler_options
from jfm.projection.custom import calls, raise_fault
from jfm.projection.members import Config, MemberInputs, build
from jfm.projection.simulate import simulate


def try_out(config: Config, batch: MemberInputs) -> str:
    """Check that the code has the right shapes and keeps members apart. Returns a digest of what it does."""

    def first_year(config: Config, batch: MemberInputs, factor: Float[Array, " member"]) -> PyTree:
        forest, state, drivers = build(config, batch)
        trees = state.trees * factor[None, None]
        rates = forest.at_site().rates(trees, jax.tree.map(lambda x: x[0], drivers))
        return calls(forest, replace(state, trees=trees), drivers, rates)

    ones = np.ones(len(batch.noise), np.float32)
    with jax.enable_x64(False):
        lowered = jax.jit(first_year, compiler_options=compiler_options()).lower(config, batch, ones)
        compiled = lowered.compile()
        usual, crowded = (jax.device_get(compiled(config, batch, x)) for x in (ones, ones.cumsum()))
    for title in usual:
        for first, second in zip(*(jax.tree.leaves(x[title]) for x in (usual, crowded)), strict=True):
            if not np.allclose(np.atleast_1d(first)[..., 0], np.atleast_1d(second)[..., 0], 1e-4, 1e-7, True):
                raise InputError(
                    f"{title} lets one member's result depend on the trees of others. Members are on the "
                    "last axis: sum over the rest alone, as in trees.sum((0, 1))."
                )
    values = b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(usual))
    return hashlib.sha256(lowered.as_text().encode() + values).hexdigest()


def explain_nan(config: Config, batch: MemberInputs) -> None:
    """Run these members again, and raise an error if one of the user's functions is at fault."""
    if config.custom is None:
        return
    with jax.enable_x64(False):
        forest, state, drivers = build(config, batch)

        @jax.jit
        def run() -> PyTree:
            last, seen = simulate(forest, state, drivers, tuple(forest.metrics), rewrite=False)
            return last.fault, last.trees, seen

        fault, trees, seen = jax.device_get(run())
    raise_fault(forest, fault)
    for name, values in seen.items() if np.isfinite(trees).all() else ():
        if not (finite := np.isfinite(values).all(1)).all():
            raise InputError(
                f"The metric {name!r} is NaN or infinite in year "
                f"{int(drivers.end[0]) - 1 + finite.argmin()}. Guard its divisions and logarithms: a stand "
                "may have none of the trees that it counts."
            )
