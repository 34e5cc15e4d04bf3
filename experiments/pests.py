"""Derive each county's years of arrival, fit the shipped pests by NUTS, and score them on counties left out.

A host lives through an interval if it escapes both the pest and the default model's own mortality. That is
scaled by `background`, since it was fitted with the pests' deaths in it. Each county's error of arrival and
pace, and each plot's delay and pace, are integrated out. The five folds are fitted by a Laplace
approximation. To ship the results, copy all but scores.csv into jfm/data/disturbances.
"""

import json
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from _setup import arguments
from jax.scipy.special import logsumexp
from numpyro.distributions import HalfNormal, LogNormal, Normal
from scipy.spatial import KDTree
from scipy.special import roots_hermitenorm

import jfm
from jfm.forest.arrivals import counties_of, flat_map
from jfm.forest.observations.covariates import PointEstimate
from jfm.forest.observations.trees import as_listed, at_middle, at_start, fair_trees, mortality_cells
from jfm.forest.pests import SHIPPED
from jfm.forest.stands import site_values
from jfm.inference.data import gather
from jfm.inference.sampling.nuts import Sampler, Target, approximate_posterior, sample
from jfm.io.inventory.species import genus_of
from jfm.models.pest import Epidemic

# Each pest's name in the records, and its published spread in km a year.
RECORDS = {
    "ash-borer": ("emerald_ash_borer", 57),
    "hemlock-adelgid": ("hemlock_woolly_adelgid", 12.5),
    "beech-bark": ("beech_bark_disease", 14.7),
}
# The prior medians of infection, spread and death, and the SD of their logarithms. The borer is known to
# kill a stand's ash within about six years, and the others are lasting diseases.
PRIORS = dict.fromkeys(RECORDS, ((0.1, 0.5, 0.02), 1.0)) | {"ash-borer": ((0.05, 1.5, 0.5), 0.4)}
YEARS, FOLDS, DRAWS = 100, 5, 200


args = arguments(__doc__, pests="Those to fit, with commas between.")
warnings.simplefilter("ignore", jfm.JfmWarning)
folder = args.data / "disturbance"


def by_county(name):
    table = pd.read_csv(folder / name)
    return table.set_index((1000 * table["state_fips"] + table["county_fips"]).rename("county"))


def arrivals():
    """A county without a record gets the year in which the spread from recorded ones would reach it."""
    table, records = (
        by_county("county_centres.csv")[["latitude", "longitude"]].round(2),
        by_county("pest_arrival.csv"),
    )
    for name, (recorded, speed) in RECORDS.items():
        seen = records[(records["pest"] == recorded) & records.index.isin(table.index)]
        km, near = KDTree(111 * flat_map(table.loc[seen.index])).query(111 * flat_map(table), 5)
        travel = km[:, 0] / speed
        if name == "ash-borer":
            # Its later detections are largely missing, so a gap among early ones is no sign of absence.
            year, sd, unseen = (
                seen["year"],
                pd.Series(2.0, seen.index),
                seen["year"].to_numpy()[near].mean(1) + 3,
            )
        else:
            gap = (seen["year"] - seen["absent_in"]).fillna(10)
            year, sd, unseen = seen["year"] - gap / 2, np.hypot(gap / np.sqrt(12), 2), seen["year"].max()
        table[name] = year.reindex(table.index).fillna(pd.Series(unseen + travel, table.index)).round(1)
        table[f"{name} sd"] = (
            sd.reindex(table.index).fillna(pd.Series(3 + 0.3 * travel, table.index)).round(1)
        )
    return table


def host_trees():
    """Every followed host, with its hazard over its interval under the default model without pests."""
    model, parts = (
        jfm.load_model(),
        {"followed": args.data / "inventory" / "followed", "parks": folder / "parks"},
    )
    for source, path in parts.items():
        inventory = jfm.read_inventory(path)
        inventory = inventory.select(inventory.plots.index[:: 20 if args.quick else 1])
        data, point = gather(inventory, model.spec)[0], PointEstimate.of(model)
        site = site_values(
            inventory.plots.loc[data.intervals["plot"]], model.ranges["mean"], (), model.locality
        )
        middle = at_middle(data, at_start(data, as_listed(data, site, point.species), point), point)
        cells = mortality_cells(data, middle, by_tree=True)
        spans = data.intervals[["plot", "year_start", "year_end"]].assign(temperature=site["temperature"])
        yield spans.iloc[cells.interval].assign(
            source=source,
            county=lambda x, plots=inventory.plots: x["plot"].map(counties_of(plots)),
            genus=[genus_of(code) for code in data.tally.species[fair_trees(data, "mortality")]],
            died=cells.observed,
            patchiness=cells.given,
            hazard=-np.log1p(-cells.expected_under(point)),
        )


def intervals_of(name, trees, table):
    rows = trees[(trees["genus"] == SHIPPED[name].genus) & (trees["county"] > 0)]
    rows = rows.groupby(
        ["source", "county", "plot", "year_start", "year_end", "temperature"], as_index=False
    ).agg(
        trees=("died", "size"),
        died=("died", "sum"),
        hazard=("hazard", "mean"),
        patchiness=("patchiness", "first"),
    )
    year, sd = (rows["county"].map(table[x]) for x in (name, f"{name} sd"))
    return rows.assign(start=rows["year_start"] - year, end=rows["year_end"] - year, sd=sd)


def pest_hazard(pest, rows, log_paces, column, onset):
    """Over each interval, from the outbreak's course at the pace that `column` picks.

    A quadratic spline joins the years, since NUTS cannot follow corners and a date is no finer than a year.
    """
    spared = pest.course(jnp.ones((YEARS, 1)) * jnp.exp(log_paces.ravel()))[1]
    course = jnp.pad(-jnp.log(spared).cumsum(0), ((3, 0), (0, 0)))

    def until(years):
        years = jnp.clip(years, -1, YEARS - 1)
        at, off = jnp.round(years).astype(int) + 2, years - jnp.round(years)
        weights = (0.5 - off) ** 2 / 2, 0.75 - off**2, (0.5 + off) ** 2 / 2
        return sum(
            weight * course[at + step, column] for step, weight in zip((-1, 0, 1), weights, strict=True)
        )

    return until(rows["end"] - onset) - until(rows["start"] - onset)


def quadrature(name):
    """Nodes and log weights of a county's error of arrival and pace, and of a stand's delay and pace."""
    counts = (5, 3, 3, 2) if name == "ash-borer" else (2, 5, 1, 5)
    rules = [roots_hermitenorm(count) for count in counts]
    waits = np.asarray(Epidemic(*np.ones(8)).wait((np.arange(300) + 0.5) / 300), float)
    rules[2] = waits.reshape(counts[2], -1).mean(1), np.ones(counts[2])
    return np.ix_(*(x for x, _ in rules)), np.ix_(*(np.log(x / x.sum()) for _, x in rules))


RULES = {name: quadrature(name) for name in SHIPPED}


def outbreak(name, rows, plot, county, counties):
    # JAX keeps an array at the precision in which it first met it, so each fit gets copies.
    (error, shared, waiting, own), weights = jax.tree.map(np.array, RULES[name])
    (medians, sd), patches = PRIORS[name], np.reshape(roots_hermitenorm(3), (2, 3, 1, 1, 1, 1, 1))
    rates = [
        numpyro.sample(x, LogNormal(np.log(y), sd)) for x, y in zip(Epidemic._fields, medians, strict=False)
    ]
    warmth = numpyro.sample("warmth", Normal(0, 0.5)) if name != "ash-borer" else 0.0
    sds = [numpyro.sample(x, HalfNormal(0.7)) for x in ("stand_sd", "county_sd")]
    # Ash also die of a borer that nobody has recorded yet.
    sds.append(numpyro.sample("background_sd", HalfNormal(0.5)) if name == "ash-borer" else 0.0)
    pest = Epidemic(*rates, warmth, numpyro.sample("delay", LogNormal(np.log(2), 0.7)), *sds)
    background = numpyro.sample("background", LogNormal(-0.3, 0.5)) * pest.other_deaths(shared)
    rows = jax.tree.map(lambda x: x.reshape(-1, 1, 1, 1, 1), rows)
    temperatures = np.arange(3, 14.1, 0.5) if name != "ash-borer" else np.zeros(1)
    paces = pest.log_pace(temperatures.reshape(-1, 1, 1, 1, 1), own, shared)
    column = np.arange(paces[0].size).reshape(paces.shape[1:])
    column = column + column.size * abs(rows["temperature"][..., None] - temperatures).argmin(-1)
    onset = rows["sd"] * error + pest.delay * waiting
    hazard, sd = pest_hazard(pest, rows, paces, column, onset), jnp.sqrt(jnp.log1p(rows["patchiness"]))
    # The model's own mortality has random effects too, which must not be taken for the pest's.
    hazard = hazard + background * rows["hazard"] * jnp.exp(sd * patches[0] - sd**2 / 2)
    each = rows["died"] * jnp.log(-jnp.expm1(-hazard)) - (rows["trees"] - rows["died"]) * hazard
    each = logsumexp(each + np.log(patches[1]), 0)
    by_plot = logsumexp(
        jax.ops.segment_sum(each, plot, len(county)) + sum(weights[2:]), (-2, -1), keepdims=True
    )
    by_county = jax.ops.segment_sum(by_plot, county, len(counties)) + sum(weights[:2])
    numpyro.factor("deaths", logsumexp(by_county, (1, 2, 3, 4)).sum())


def columns(rows):
    return {
        x: rows[x].to_numpy(float)
        for x in ("trees", "died", "hazard", "start", "end", "sd", "temperature", "patchiness")
    }


def fitted(name, rows, approximate):
    plot, (county, counties) = (
        pd.factorize(rows["plot"])[0],
        pd.factorize(rows.drop_duplicates("plot")["county"]),
    )
    data = (name, columns(rows), plot, county, counties.to_numpy())
    if approximate:
        with jax.enable_x64(True):
            found = approximate_posterior(Target.of(outbreak, *data), Sampler(chains=1, draws=DRAWS))
    else:
        found = sample(outbreak, *data, sampler=Sampler(chains=2, warmup=200, draws=1000), max_depth=6)
    draws = pd.DataFrame({key: x.ravel() for key, x in found.draws.items()}, dtype=float)
    return draws.reindex(columns=[*Epidemic._fields, "background"], fill_value=0.0)[
        :: max(len(draws) // DRAWS, 1)
    ], found.diagnostics


def predicted(draws, rows, rng):
    """The deaths in each interval under each draw, with new counties and plots."""
    (county, _), (plot, _) = (pd.factorize(rows[x]) for x in ("county", "plot"))
    with jax.enable_x64(True):
        hazard_of = jax.jit(pest_hazard)
        for *values, background in draws.to_numpy():
            pest, scores = Epidemic(*values), rng.normal(size=(3, len(rows)))
            paces = pest.log_pace(rows["temperature"].to_numpy(), scores[0, plot], scores[1, county])
            onset = rows["sd"].to_numpy() * scores[2, county] + pest.wait(rng.random(len(rows)))[plot]
            extra = hazard_of(pest, columns(rows), paces, np.arange(len(rows)), onset)
            usual = background * np.asarray(pest.other_deaths(scores[1, county])) * rows["hazard"]
            usual *= rng.gamma(1 / rows["patchiness"], rows["patchiness"])
            yield rng.binomial(rows["trees"], -np.expm1(-usual - np.maximum(extra, 0)))


def scores(rows, deaths):
    """Of the counties with ten hosts or more. Counts tie, so coverage is the mean over their tied ranks."""
    sums = rows.assign(without=-np.expm1(-rows["hazard"]) * rows["trees"]).groupby("county")
    sums = sums[["trees", "died", "without"]].sum().query("trees >= 10")
    deaths, died = (
        deaths.groupby(rows["county"]).sum().loc[sums.index].to_numpy(),
        sums["died"].to_numpy()[:, None],
    )
    low, high = np.array([(deaths < died).sum(1), 1 + (deaths <= died).sum(1)]) / (deaths.shape[1] + 1)
    errors = {"error": deaths.mean(1) - sums["died"], "error_without": sums["without"] - sums["died"]}
    gain = errors["error_without"].abs() - errors["error"].abs()
    return {
        "counties": len(sums),
        "hosts": sums["trees"].sum(),
        "died": sums["died"].sum(),
        "predicted": deaths.mean(1).sum(),
        "predicted_without": sums["without"].sum(),
        **{name: x.abs().mean() for name, x in errors.items()},
        "gain_se": gain.sem(),
        "coverage_pct": 100 * np.mean((high.clip(0.05, 0.95) - low.clip(0.05, 0.95)) / (high - low)),
    }


table, results, backgrounds, left_out, rng = arrivals(), {}, {}, {}, np.random.default_rng(0)
table.to_csv(args.out / "arrivals.csv.gz", compression={"method": "gzip", "mtime": 0})
trees = pd.concat(host_trees(), ignore_index=True)
for name in args.pests.split(",") if args.pests else list(SHIPPED)[: 1 if args.quick else None]:
    rows = intervals_of(name, trees, table)
    draws, diagnostics = fitted(name, rows, args.quick)
    draws.iloc[:, :-1].to_csv(args.out / f"{name}.csv", index=False, float_format="%.4g")
    backgrounds[name] = round(draws["background"].median(), 3)
    print(name, f"{rows['trees'].sum():,} hosts;", diagnostics)
    print(draws.quantile([0.05, 0.5, 0.95]).round(3).to_string(), flush=True)
    fold, parts = rows["county"].map(lambda x: np.random.default_rng(x).integers(FOLDS)), []
    for at in range(1 if args.quick else FOLDS):
        own = draws if args.quick else fitted(name, rows[fold != at], True)[0]
        parts.append(
            pd.DataFrame(list(predicted(own, rows[fold == at], rng)), columns=rows.index[fold == at]).T
        )
    deaths = pd.concat(parts)
    rows = rows.loc[deaths.index]
    left_out[name] = rows.assign(county=name + rows["county"].astype(str)), deaths
left_out["all three"] = [pd.concat(x, ignore_index=True) for x in zip(*left_out.values(), strict=True)]
for name, (rows, deaths) in left_out.items():
    for label, kept in {"all": rows["trees"] > 0, "invaded": rows["end"] > 0}.items():
        results[name, label] = scores(rows[kept], deaths[kept])
(args.out / "background.json").write_text(json.dumps(backgrounds) + "\n")
results = pd.DataFrame(results).T.rename_axis(["pest", "counties_of"]).round(2)
results.to_csv(args.out / "scores.csv")
print(results.to_string())
