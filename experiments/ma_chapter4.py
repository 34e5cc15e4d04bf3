"""Ma (2016), chapter 4: Tables 4-2 to 4-4 and Figure 4-4, on the example oak-hickory stand.

The paper's tree, prices (Table 4-1) and discount rate, with jfm's refitted model and volume equation.
Each criterion is maximised on its own, by each method. Values are from fresh members.
"""

import warnings

import pandas as pd
from _setup import arguments
from matplotlib.figure import Figure

import jfm
from jfm.figures import harvest_schedule, trade_off_curve

# The paper's names for the methods, and its weighted NPVs ($/ha) with each cycle.
METHODS = {"single": "maximum", "robust": "feasible", "tree": "adaptive"}
PAPER_NPV = {10: (33_348, 33_108, 33_172), 20: (18_466, 18_129, 18_157)}
ECOLOGICAL = ["species_diversity", "size_diversity", "carbon"]

args = arguments(__doc__, needs_data=False)
warnings.filterwarnings("ignore", "The plan clears|On fresh members")
settings = {"economics": jfm.Economics(prices="table-4-1"), "starts": 1}
settings |= {"members": 2, "fresh_members": 10} if args.quick else {"members": 8, "fresh_members": 50}
stand, summary, harvests = jfm.examples("oak-hickory"), [], []

for cycle, number in [(20, 3)] if args.quick else [(10, 2), (20, 3)]:
    columns = {}
    for criterion in ["npv", *([] if args.quick else ECOLOGICAL)]:
        for (method, name), printed in zip(METHODS.items(), PAPER_NPV[cycle], strict=True):
            plan = jfm.optimize(
                stand, method=method, objective=criterion, cycle=cycle, report_carbon=False, **settings
            )
            columns[f"{name}_{criterion}"] = plan.scenarios.set_index(["climate", "fire"])[criterion]
            values = (plan.info["tuned"]["objective"], plan.objective, plan.standard_error)
            summary.append((cycle, criterion, name, *values, printed if criterion == "npv" else None))
            if (method, criterion) == ("robust", "npv"):
                gain = plan.alternatives[["harvest", "npv", "gain", "gain_se"]].round()
                print(f"The robust plan over the tuned regime, $/ha\n{gain.to_string(index=False)}\n")
                harvest_schedule(plan).figure.savefig(args.out / f"schedule_{cycle}.png")
                for by in ("year", "size", "group"):
                    taken = plan.table.groupby(by, sort=False)["basal_area_m2_ha"].sum()
                    harvests += [(cycle, by, *row) for row in taken.items()]
    pd.DataFrame(columns).to_csv(args.out / f"table_4-{number}.csv")

    if not args.quick:
        plan = jfm.optimize(stand, cycle=cycle, trade_off=True, **settings | {"members": 4})
        plan.trade_off.to_csv(args.out / f"figure_4-4_{cycle}.csv", index=False)
        figure = Figure(figsize=(15, 4), layout="constrained")
        for ax, criterion in zip(figure.subplots(1, 3, sharey=True), ECOLOGICAL, strict=True):
            trade_off_curve(plan, criterion, ax)
        figure.savefig(args.out / f"figure_4-4_{cycle}.png")

tables = {
    "summary": pd.DataFrame(
        summary, columns=["cycle", "criterion", "method", "tuned", "fresh", "se", "paper"]
    ),
    "table_4-4": pd.DataFrame(harvests, columns=["cycle", "by", "class", "basal_area_m2_ha"]),
}
for name, table in tables.items():
    table.to_csv(args.out / f"{name}.csv", index=False)
    print(table.to_string(index=False, na_rep="-", float_format="{:,.2f}".format), end="\n\n")
