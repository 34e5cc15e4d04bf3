"""jfm's volume and above-ground biomass beside FIA's own, on Rhode Island's plots.

Volume is fitted on half of the plots and summed over the other half, both ways round.
"""

from dataclasses import replace

import pandas as pd
from _setup import arguments

import jfm

args = arguments(__doc__)
inventory = jfm.read_inventory(args.data / "fia_ri", site_climate=args.data / "county_climate.csv")
default, halves, rows = jfm.load_model(), [inventory.plots.index[::2], inventory.plots.index[1::2]], []
for fitted, left_out in [halves] if args.quick else [halves, halves[::-1]]:
    model = (
        default
        if args.quick
        else jfm.fit(inventory.select(fitted), prior=default, approximate=True, draws=10)
    )
    stands = inventory.select(left_out)
    trees = stands.last_visit()
    for sizes, kept in {"all": trees["dbh_cm"] > 0, "under 12.7 cm": trees["dbh_cm"] < 12.7}.items():
        forecast = jfm.project(
            trees.loc[kept, ["plot", "species", "dbh_cm", "trees_per_ha"]],
            stands.plots.assign(min_dbh_cm=2.54).reset_index(),
            model=replace(default, volume=model.volume),
            metrics=["volume", "carbon_aboveground"],
            years=1,
            members=1,
        )
        ours = forecast.stands.sel(year=0, statistic="mean").sum()
        fia = trees.loc[kept, ["volume_m3", "biomass_kg"]].mul(trees["trees_per_ha"], axis=0).sum()
        rows.append(("volume, m³/ha", sizes, float(ours["volume"]), fia["volume_m3"]))
        rows.append(("biomass, t/ha", sizes, 2 * float(ours["carbon_aboveground"]), fia["biomass_kg"] / 1000))

plots = len(halves[1]) if args.quick else len(inventory.plots)
table = (
    pd.DataFrame(rows, columns=["quantity", "trees", "jfm", "fia"]).groupby(["quantity", "trees"]).sum()
    / plots
)
table.to_csv(args.out / "comparison.csv")
print(f"Means of {plots} plots:\n{table.round(1)}")
