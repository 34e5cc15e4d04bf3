"""The default model's projection by jfm, batched NumPy, plain jit(vmap(scan)) and Numba, and its gradient.

One example stand, 90 years of RCP8.5 with fire and noise, basal area alone, float32. Each contender runs
in a process of its own, and must give jfm's answer.
"""

import argparse
import importlib.util
import json
import pickle
import tempfile
import time
from pathlib import Path

import _baselines as baselines
import numpy as np
from _measure import measure

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--quick", action="store_true", help="few members, to show that it works")
parser.add_argument("--only", nargs=2, metavar=("NAME", "FOLDER"), help=argparse.SUPPRESS)
args = parser.parse_args()
MEMBERS, REPEATS = (256, 1) if args.quick else (32_768, 3)
SLOW_MEMBERS = min(MEMBERS, 4096)


def experiment():
    import jfm
    from jfm.projection.experiment import Settings, prepare

    settings = Settings(climate="rcp85", fire="guyette", metrics="basal_area", members=MEMBERS)
    return prepare(jfm.examples("new-england"), None, settings)


def problem():
    """The experiment as the plain arrays that the baselines take."""
    import jax

    from jfm.models.growth import per_gap
    from jfm.models.stand import size_predictors
    from jfm.models.terms import scaled
    from jfm.projection.simulate import _forest, drivers

    run, zero = experiment(), np.zeros(MEMBERS, int)
    setup, batch = run.setup, run.batch(zero, zero, np.arange(MEMBERS))
    equations, year = jax.jit(lambda *x: (_forest(*x).dynamics.equations, drivers(*x)))(setup, batch)
    terms, coefficients = [], []
    for equation, name in enumerate(("growth", "mortality", "recruitment")):
        for term, values in equations[name].items():
            (row,) = [x for x in term if x in baselines.ROW_FACTORS] or ["1"]
            (factor,) = [x for x in term if x != row] or ["1"]
            terms.append((equation, baselines.ROW_FACTORS.index(row), baselines.STAND_FACTORS.index(factor)))
            coefficients.append(values)
    grid, scales = setup.grid, {name: rest for name, *rest in setup.scaling} | {"1": (0, 1)}
    size = scaled(size_predictors(grid.dbh), setup.scaling) | {"1": np.ones(len(grid.diameters))}
    shared = [
        [scales[x] for x in baselines.STAND_FACTORS],
        scales["suppression"],
        [size[x] for x in baselines.ROW_FACTORS[:4]],
    ]
    shared += [grid.dbh, grid.tree_areas, per_gap(grid), grid.in_overstorey, setup.lethal[:, 0]]
    years = np.stack(
        [year.temperature, year.precipitation, year.vigour, year.frailty, year.fire.chance, year.fire.draw], 1
    )
    members = (batch.stands.trees, coefficients, batch.draws.recruitment_sd, years)
    return (
        baselines.Shared(np.array(terms), *(np.array(x, np.float32, order="C") for x in shared)),
        baselines.Members(*(np.array(x, np.float32, order="C") for x in members)),
    )


def contender(name, folder):
    """A function that gives basal area by year and member."""
    if name == "jfm":
        from jfm.projection.ensemble import run

        prepared = experiment()
        return lambda: run(prepared, keep_state=False).members[0, 0, :-1]
    shared, members = pickle.loads((folder / ("all" if name == "numba" else "few")).read_bytes())
    project = getattr(baselines, f"{name}_projection")(shared)
    return lambda: project(members)


def timed(function):
    """The first call's time, the best of the later ones, and the result."""
    times = []
    for _ in range(1 + REPEATS):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return times[0], min(times[1:]), result


def gradient_cost():
    """The gradient with respect to every coefficient, over the forward run, on one block."""
    import equinox as eqx
    import jax

    from jfm.projection.devices import compiler_options
    from jfm.projection.simulate import simulate

    run, zero = experiment(), np.zeros(256, int)
    setup, batch = jax.device_put((run.setup, run.batch(zero, zero, np.arange(256))))

    def result(coefficients, setup, batch):
        batch = eqx.tree_at(lambda x: x.draws.coefficients, batch, coefficients)
        return simulate(setup, batch, ("basal_area",), checkpoint=True).metrics["basal_area"][-1].mean()

    seconds = []
    for function in (result, jax.value_and_grad(result)):
        compiled = jax.jit(function, compiler_options=compiler_options())
        calls = range(1 if args.quick else 10)
        seconds.append(
            timed(
                lambda c=compiled, n=calls: [
                    jax.block_until_ready(c(batch.draws.coefficients, setup, batch)) for _ in n
                ]
            )[1]
        )
    return seconds[1] / seconds[0]


if args.only:
    name, folder = args.only[0], Path(args.only[1])
    if name == "inputs":
        shared, members = problem()
        (folder / "all").write_bytes(pickle.dumps((shared, members)))
        (folder / "few").write_bytes(
            pickle.dumps((shared, baselines.Members(*(x[..., :SLOW_MEMBERS].copy() for x in members))))
        )
    elif name == "gradient":
        print(gradient_cost())
    else:
        first, best, result = timed(contender(name, folder))
        np.save(folder / f"{name}.npy", result[:, :SLOW_MEMBERS])
        print(json.dumps([result.shape[1] / best, max(first - best, 0)]))
else:
    with tempfile.TemporaryDirectory() as folder:

        def alone(name):
            return measure(__file__, "--only", name, folder, *["--quick"] * args.quick)

        alone("inputs")
        print(
            f"{'':8}{'members/s':>10}{'jfm is':>9}{'compile s':>11}{'peak GB':>9}{'largest gap, m²/ha':>20}"
        )
        speeds = {}
        for name in ["jfm", "numpy", "jax"] + ["numba"] * bool(importlib.util.find_spec("numba")):
            measured = alone(name)
            speeds[name], compile_seconds = json.loads(measured.output)
            gap = np.abs(np.load(f"{folder}/{name}.npy") - np.load(f"{folder}/jfm.npy")).max()
            ratio = speeds["jfm"] / speeds[name]
            print(
                f"{name:8}{speeds[name]:10,.0f}{ratio:8.2f}×{compile_seconds:11.1f}{measured.gigabytes:9.2f}{gap:20.5f}",
                flush=True,
            )
            assert gap < 0.02, f"{name} gives another answer"
        print(f"A gradient costs {float(alone('gradient').output):.1f} forward runs.")
