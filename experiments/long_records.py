"""Score the default model on long records, and score its calibration to half of a site on the other half.

hubbard_w5 is left out, since the model's regrowth was fitted to it. `--rival` scores another model too.
The SCBI ash were in no fit, and check the ash borer.
"""

import time
import warnings
from dataclasses import replace

import pandas as pd
from _plots import long_record
from _setup import arguments

import jfm
from jfm.inference.validation.scores import summarised


def score(rows):
    no_change = (rows["start"] - rows["observed"]).abs().mean()
    years = (rows["year_end"] - rows["year_start"]).mean()
    return {"years": years} | summarised(rows) | {"mae_no_change": no_change}


def last_visits(inventory, model, **options):
    return jfm.validate(inventory, model=model, members=4 * MEMBERS, **options).plots.groupby("plot").tail(1)


def halves(inventory):
    """Each half of the plots, predicted by the default model and by its calibration to the other half."""
    parts = [inventory.select(inventory.plots.index[at::2]) for at in (0, 1)]
    models = [jfm.fit(part, prior="default", approximate=True, draws=MEMBERS) for part in parts]
    errors = []
    for name, pair in (("default", ["default"] * 2), ("calibrated", models)):
        rows = [
            jfm.validate(x, model=model, members=MEMBERS).plots
            for x, model in zip(parts[::-1], pair, strict=True)
        ]
        rows = pd.concat(rows, ignore_index=True).query("scored")
        errors.append((rows["predicted"] - rows["observed"]).abs())
        gain = (errors[0] - errors[-1]).groupby(rows["plot"]).sum()
        yield name, score(rows) | {"gain_se": gain.sem() * len(gain) / len(rows)}


def until(inventory, year):
    kept = (inventory.trees["year"] <= year).to_numpy()
    trees, origins = (x[kept].reset_index(drop=True) for x in (inventory.trees, inventory.origins))
    return replace(inventory, trees=trees, origins=origins, visits=inventory.visits.query("year <= @year"))


def ash_outbreak():
    """The share of the SCBI plot's ash basal area of 2014 that is left, among its chestnut oaks of 2013."""
    ash = pd.read_csv(args.data / "rust" / "scbi_ash_health.csv").sort_values("year")
    ash = ash[ash.groupby(["tag", "stem"])["state"].transform("first").ne("dead")]
    ash = ash[ash.groupby(["tag", "stem"])["year"].transform("min").eq(2014)]
    dbh = ash.groupby(["tag", "stem"])["dbh_mm"].transform("first") / 10
    left = (dbh**2 * ash["state"].ne("dead")).groupby(ash["year"]).sum()
    oaks = pd.read_csv(args.data / "stages" / "scbi_tagged_stems.csv")
    oaks = (
        oaks.query("census_year == 2013 and sp == 'qupr' and status == 'A' and dbh_mm >= 100")["dbh_mm"] / 10
    )
    sizes = pd.concat(
        {"white ash": dbh[ash["year"] == 2014], "chestnut oak": oaks}, names=["species"]
    ).dropna()
    trees = (
        sizes.rename("dbh_cm").reset_index("species").assign(plot="scbi", year=2014, trees_per_ha=1 / 25.6)
    )
    plots = pd.DataFrame({"plot": ["scbi"], "latitude": 38.89, "longitude": -78.15, "min_dbh_cm": 10.0})
    table = {"observed": left.to_numpy() / left.iloc[0]}
    for pest in ("none", "auto"):
        run = jfm.project(trees, plots, years=5, pest=pest, track="Fraxinus", metrics="basal_area_Fraxinus")
        area = run.summary["basal_area_Fraxinus"].squeeze().to_pandas()
        table |= {f"{pest} {x}": area[x].to_numpy() / area["mean"].iloc[0] for x in ("mean", "q05", "q95")}
    return pd.DataFrame(table, left.index)


def show(name, rows):
    table = pd.DataFrame(rows).T.drop(columns=["rmse", "bias"])
    table.round(3).to_csv(args.out / f"{name}.csv")
    print(table.round(2).to_string(), end="\n\n", flush=True)


args = arguments(__doc__, rival="A model file to score beside the default.")
warnings.simplefilter("ignore", jfm.JfmWarning)
MEMBERS = 16 if args.quick else 256
names = ["umbs_ages"] if args.quick else ["lyford", "hubbard_w6", "hemlock", "umbs_50yr", "umbs_ages"]
records = {name: long_record(args.data, name) for name in names}
models = {"default": "default"} | ({"rival": args.rival} if args.rival else {})
show(
    "from_the_first_visit",
    {
        (name, label): score(last_visits(record, model, start="first"))
        for name, record in records.items()
        for label, model in models.items()
    },
)

if not args.quick:
    opened = long_record(args.data, "hemlock", treated=True)
    show("hemlock_opened", {label: score(last_visits(opened, x, start=2009)) for label, x in models.items()})
    show(
        "lyford_from_about_1991",
        {
            f"history={x}": score(last_visits(records["lyford"], "default", start=1987, history=x))
            for x in (False, True)
        },
    )
    print(ash_outbreak().round(2).to_string(), end="\n\n")
    sites = {name: records[name] for name in ("lyford", "hemlock", "umbs_ages")}
    sites["rhode island"] = jfm.read_inventory(
        args.data / "fia_ri", site_climate=args.data / "county_climate.csv"
    )
    show(
        "calibration",
        {(name, label): scores for name, site in sites.items() for label, scores in halves(site)},
    )

    started = time.perf_counter()
    cruised = jfm.fit(until(records["hubbard_w6"], 2002), prior="default")
    seconds = time.perf_counter() - started
    print(f"hubbard_w6 up to 2002, without tags: {seconds:.0f} s, {cruised.info['diagnostics']}")
    print(*cruised.info["told_apart"], sep="\n")
    both = {"default": "default", "calibrated": cruised}
    show(
        "hubbard_w6_from_2002",
        {name: score(last_visits(records["hubbard_w6"], x, start=2002)) for name, x in both.items()},
    )
