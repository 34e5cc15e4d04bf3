"""Adams's model on real ash stems in an emerald ash borer outbreak.

Data: the SCBI ForestGEO mortality census, Gonzalez-Akre et al. 2016, CC BY 4.0. "Unhealthy" stands for
infected. It was first recorded in 2016, so the earlier visits cannot tell the two classes apart and are
left out. Some stems recover, which the model forbids: both ways of reading them are fitted.
"""

import pandas as pd
from _setup import arguments

from jfm import rust

args = arguments(__doc__)
source = args.data / "rust" / "scbi_ash_health.csv"

census = pd.read_csv(source, dtype={"tag": str, "stem": str})
visits = census[census["year"] >= 2016]
print(f"{len(census) - len(visits):,} of {len(census):,} records are from before 2016, and are left out.")

fits = {"stay-infected": rust.fit(visits, model=1)}
if not args.quick:
    fits["never-infected"] = rust.fit(visits, model=1, recoveries="never-infected")
    # The model takes the rates to be constant. A fit to each year alone shows whether they are.
    for year in (2016, 2017, 2018):
        fits[f"{year}-{year + 1} alone"] = rust.fit(visits[visits["year"].isin([year, year + 1])], model=1)

rates = pd.concat({name: fit.summary() for name, fit in fits.items()}, names=["fit"])
rates = rates.query("parameter in ['healthy_death', 'infection', 'infected_death']")
notes = pd.DataFrame({name: fit.data | fit.diagnostics for name, fit in fits.items()}).T
notes = notes[["trees", "tree_intervals", "recovered_trees", "false_death_records", "r_hat", "divergences"]]
print(f"\nYearly rates\n{rates.round(4).to_string()}\n\n{notes.to_string()}")

rates.to_csv(args.out / "rates.csv")
notes.to_csv(args.out / "handling.csv", index_label="fit")

# The stems that were alive in 2016, projected and as recorded. None of their records is mended here.
alive = visits[(visits["year"] == 2016) & (visits["state"] != "dead")]
cohort = visits.merge(alive[["tag", "stem"]])
counts = pd.crosstab(cohort["year"] - 2016, cohort["state"])
stand = rust.Stand(age=0, trees=len(alive), infected_share=(alive["state"] == "unhealthy").mean())
ax = rust.plot_forecast(rust.forecast(fits["stay-infected"], stand, until=3))
counts["alive"] = counts["healthy"] + counts["unhealthy"]
keys = ax.get_legend().legend_handles
for state, marker in (("alive", "ko"), ("healthy", "ks"), ("unhealthy", "k^")):
    keys += ax.plot(counts[state], marker, markersize=5, clip_on=False, label=f"recorded {state}")
ax.legend(handles=keys, frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1.02, 1))
ax.set(xlabel="Years since 2016", ylabel="Stems", title="Ash stems at constant rates")
ax.figure.savefig(args.out / "ash.png", dpi=150)
