"""The default rates against the same times a small neural network, on plots left out of the fit.

Both are fitted by `jfm.fit` and the normal approximation to the eastern, Rhode Island and Minnesota plots, in
the folds of cross_validation.py. The default's terms were chosen on the first fold, so it is never scored.
The network's size and priors were fixed beforehand, and not tuned. Standard errors are between plots.
"""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from _plots import real_plots
from _setup import arguments
from numpyro.distributions import Normal

import jfm
from jfm import core

# The rough centre and spread of each input.
INPUTS = {
    "log_dbh": (3.0, 0.6),
    "rank": (0.5, 0.3),
    "shade": (0.45, 0.2),
    "log_density": (-0.43, 0.4),
    "warmth": (8.0, 4.0),
    "moisture": (0.45, 0.25),
}
GUILDS = len(jfm.load_spec().guilds)


class Correction(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x):
        scaled = jnp.array([(x[name] - centre) / spread for name, (centre, spread) in INPUTS.items()])
        return jnp.exp(self.network(jnp.append(scaled, jax.nn.one_hot(x["guild"], GUILDS))))


def correction(seed):
    network = eqx.nn.MLP(len(INPUTS) + GUILDS, "scalar", 8, 1, jnp.tanh, key=jax.random.key(seed))
    prior = jax.tree.map(lambda w: Normal(w, 0.2) if eqx.is_array(w) else w, network)
    return core.Multiplier(Correction(prior))


def errors(model, held):
    """Each plot's mean errors: of its trees' growth and deaths, and of its basal area at the next visit."""
    by_plot = {}
    for equation, name in (("growth", "growth, squared error"), ("mortality", "deaths, log loss")):
        trees = core.observations(held, equation, model=model)
        rate = model.rate(equation)
        if equation == "growth":
            loss = (trees.rates(rate) - trees.outcome) ** 2
        else:
            loss = -core.log_likelihood(rate, trees)
        by_plot[name] = pd.Series(loss).groupby(np.array(trees.plots)[trees.plot]).mean()
    rows = jfm.validate(held, model=model, members=64, history=False).plots.query("scored")
    by_plot["basal area, error"] = (rows["predicted"] - rows["observed"]).abs().groupby(rows["plot"]).mean()
    by_plot["basal area, CRPS"] = rows["crps"].groupby(rows["plot"]).mean()
    return pd.DataFrame(by_plot)


args = arguments(__doc__)
warnings.simplefilter("ignore", jfm.JfmWarning)
plots = real_plots(args.data, every=40 if args.quick else 1)
ids = pd.Index([plot for name in ("east", "rhode island", "minnesota") for plot in plots.ids[name]])
ids = ids[::6] if args.quick else ids
fold_of, found = plots.folds(5, seed=0)[ids].to_numpy(), {"default": [], "network": []}
for fold in range(1, 2 if args.quick else 5):
    fitted, held = (plots.inventory.select(ids[x]) for x in (fold_of != fold, fold_of == fold))
    own = {"growth": correction(0)} | ({} if args.quick else {"mortality": correction(1)})
    for name, rates in (("default", {}), ("network", own)):
        found[name].append(errors(jfm.fit(fitted, approximate=True, chains=1, draws=256, **rates), held))

default, network = (pd.concat(each) for each in found.values())
gaps = network - default
table = {"plots": gaps.count(), "default": default.mean(), "network": network.mean()}
table = pd.DataFrame(table | {"difference": gaps.mean(), "its SE": gaps.sem()})
table.to_csv(args.out / "scores.csv")
print(table.round(4).to_string())
