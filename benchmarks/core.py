"""`jfm.core.simulate` and its gradient under a user's plain `jax.jit`, against jfm's own tuned path.

One example stand, 90 years of RCP8.5 with fire, for basal area, in float32. The tuned path has jfm's compiler
options and runs blocks of 128 members, as `jfm.project` does. Times are processor seconds, since XLA's
default options may use a second core, and each ratio is the median of rounds in which the two take turns.
"""

import argparse
import time

import equinox as eqx
import jax
import numpy as np

import jfm
from jfm import core
from jfm.models.fusion import CPU_BLOCK, compiler_options
from jfm.projection.simulate import _in_blocks


def contenders(simulate, options):
    def area(coefficients, forest, state, drivers):
        forest = eqx.tree_at(coefficients_of, forest, coefficients)
        return simulate(forest, state, drivers, "basal_area")[1][-1].mean()

    return [jax.jit(each, compiler_options=options) for each in (area, jax.value_and_grad(area))]


def coefficients_of(forest):
    return [rate.coefficients for rate in (forest.growth, forest.mortality, forest.recruitment)]


def timed(function, arguments, repeats):
    start = time.process_time()
    for _ in range(repeats):
        result = jax.block_until_ready(function(*arguments))
    return (time.process_time() - start) / repeats, result


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few members, to show that it works")
quick = parser.parse_args().quick
print(f"JAX {jax.__version__}\nmembers            tuned, µs a member   plain jit over it     quartiles")
for members in (CPU_BLOCK,) if quick else (CPU_BLOCK, 8192):
    inputs = core.inputs(jfm.examples("new-england"), climate="rcp85", fire="guyette", members=members)
    arguments = (coefficients_of(inputs[0]), *inputs)
    pairs = zip(contenders(_in_blocks, compiler_options()), contenders(core.simulate, {}), strict=True)
    for name, pair in zip(("forward", "gradient"), pairs, strict=True):
        tuned, plain = (jax.tree.leaves(timed(each, arguments, 1)[1]) for each in pair)
        assert all(np.abs(x - y).max() <= 1e-3 * np.abs(x).max() for x, y in zip(tuned, plain, strict=True))
        rounds = range(1 if quick else 7)
        seconds = np.array(
            [[timed(each, arguments, -(-1024 // members))[0] for each in pair] for _ in rounds]
        )
        low, ratio, high = np.quantile(seconds[:, 1] / seconds[:, 0], [0.25, 0.5, 0.75])
        each = np.median(seconds[:, 0]) / members * 1e6
        print(f"{members:7,} {name:9}{each:20.0f}{ratio:19.2f}×{f'{low:.2f} to {high:.2f}':>14}")
