"""Fit the chance that a tree falls in a storm, and the saplings that deer leave. Writes the shipped draws.

Wind: a logistic regression with a random intercept for each species. A guild takes the mean of its measured
species, or else that of a new hardwood. Deer: a negative binomial regression with an intercept for each park.
"""

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from _setup import arguments
from numpyro.distributions import Bernoulli, Exponential, NegativeBinomial2, Normal
from scipy.special import expit

import jfm
from jfm.inference.sampling.nuts import Sampler, sample
from jfm.models.forest.wind import USUAL_SEVERITY, falling_logit

DRAWS = 200
args = arguments(__doc__)
sampler = Sampler(chains=1, warmup=50, draws=DRAWS) if args.quick else Sampler(draws=2000, target_accept=0.95)


def draws_of(model, *data):
    posterior = sample(model, *data, sampler=sampler)
    print(model.__name__, posterior.diagnostics)
    pooled = {name: np.concatenate(x) for name, x in posterior.draws.items()}
    return {name: x[:: len(x) // DRAWS] for name, x in pooled.items()}


def wind(species, conifer, dbh, severity, died):
    hardwood, size = numpyro.sample("hardwood", Normal(0, 2)), numpyro.sample("size", Normal(0, 2))
    means = hardwood + numpyro.sample("conifer", Normal(0, 1)) * conifer
    intercepts = numpyro.sample("intercepts", Normal(means, numpyro.sample("spread", Exponential(1.0))))
    logits = falling_logit(intercepts[species], size, numpyro.sample("severity", Normal(0, 5)), dbh, severity)
    numpyro.sample("died", Bernoulli(logits=logits), obs=died)


def deer(park, parks, level, area, saplings):
    intercepts = numpyro.sample("parks", Normal(1, 1.5).expand(parks.shape))
    levels = jnp.insert(numpyro.sample("levels", Normal(0, 1).expand([3])), 1, 0)
    mean = jnp.exp(intercepts[park] + levels[level] + numpyro.sample("area", Normal(0, 1)) * area)
    numpyro.sample(
        "saplings", NegativeBinomial2(mean, numpyro.sample("shape", Exponential(0.5))), obs=saplings
    )


trees, spec = pd.read_csv(args.data / "disturbance" / "blowdown_trees.csv"), jfm.load_spec()
species, codes = pd.factorize(trees["species"], sort=True)
found = draws_of(
    wind, species, 1.0 * (codes.to_numpy() < 300), *trees[["dbh_cm", "severity", "died"]].to_numpy().T
)
guild_of, rng = spec.guild_of(codes.astype(str)), np.random.default_rng(0)
storms = pd.DataFrame({"size": found["size"], "severity": found["severity"]})
for at, guild in enumerate(spec.guilds):
    own = found["intercepts"][:, guild_of == at]
    storms[guild] = own.mean(1) if own.size else rng.normal(found["hardwood"], found["spread"])
print(f"Severity has a mean of {trees['severity'].mean():.2f} and an SD of {trees['severity'].std():.2f}.")
print(f"The share of 20 cm trees that fall at {USUAL_SEVERITY}:")
print(expit(storms[list(spec.guilds)]).quantile([0.05, 0.5, 0.95]).round(2).to_string())

plots = pd.read_csv(args.data / "disturbance" / "deer_regeneration.csv")
park, parks = pd.factorize(plots["park"])
# A park's lowest density is taken to be that of one tallied sapling.
density = plots["canopy_saplings_per_ha"]
counts = (density / density.where(density > 0).groupby(park).transform("min")).round().fillna(0).to_numpy()
area = plots["basal_area_m2_ha"].to_numpy() / 10 - 3
found = draws_of(deer, park, np.arange(len(parks)), plots["browse_index"].to_numpy() - 2, area, counts)
browse = pd.DataFrame(found["levels"], columns=["2", "4", "5"])
print(storms[["size", "severity"]].agg(["mean", "std"]).round(2))
print("Saplings, against index 3:", np.exp(browse).quantile([0.05, 0.5, 0.95]).round(2), sep="\n")
for name, table in {"wind": storms, "browse": browse}.items():
    table.round(3).to_csv(args.out / f"{name}.csv", index=False)
