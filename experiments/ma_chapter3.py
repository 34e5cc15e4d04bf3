"""Ma (2016), chapter 3, on the oak-hickory example stand: Tables 3-2 to 3-4, and the fuzzy sets."""

import pandas as pd
from _setup import arguments

import jfm

args = arguments(__doc__, needs_data=False)
names = [f"{kind}:{share}" for kind in ("partial", "limit", "cap") for share in (0.2, 0.5, 0.8)]
regimes = [f"{name}@{cycle}" for cycle in (10, 20) for name in [*names, "adaptive1", "adaptive2"]]
tables = {
    "3-2": ["npv"],
    "3-3": ["species_diversity", "size_diversity"],
    "3-4": ["carbon_total", "carbon_soil"],
}
metrics = [metric for each in tables.values() for metric in each]
forecast = jfm.project(
    jfm.examples("oak-hickory"),
    climate=["rcp26", "rcp85"] if args.quick else ["rcp26", "rcp45", "rcp60", "rcp85"],
    fire="guyette",
    harvest=regimes[:2] if args.quick else regimes,
    metrics=metrics,
    members=32 if args.quick else 1000,
    # The paper's last cut is in 2090. A run that ends a year short of 2100 leaves out the cut of that year.
    years=89,
)
last = forecast.table().query("year == 89")
for number, columns in tables.items():
    table = last[last["metric"].isin(columns)].pivot_table(
        "mean", "harvest", ["metric", "climate"], sort=False
    )
    table.to_csv(args.out / f"table_{number}.csv")
    print(f"Table {number}\n{table.round(2).to_string()}\n")

pd.concat({x: jfm.fuzzy_sets(forecast, x) for x in metrics}, names=["metric"]).droplevel(1).to_csv(
    args.out / "fuzzy_sets.csv"
)
for metric in metrics:
    overlap, paired = (
        function(forecast, metric, by="climate").query("first == 'rcp26' and second == 'rcp85'")
        for function in (jfm.fuzzy_overlap, jfm.compare)
    )
    print(
        f"{metric}, RCP2.6 against RCP8.5: the fuzzy sets share {overlap['shared_area'].mean():.0%} "
        f"of their area, and RCP2.6 is the higher with probability {paired['probability'].mean():.2f}."
    )
jfm.write_report(forecast, args.out / "report.html")
