"""Oldfield et al. (2021): growth rate, elasticities and the 50-year projection of chestnut oak, from Table 3.

The paper shows its 2015 counts only in a figure, so the start is ASSUMED. It keeps to the text: 27,125 in
class A, 511 in classes B to G, and 115 canopy trees (2,656 seedlings at 23 each). B to F are our split.
"""

from _setup import arguments
from matplotlib.figure import Figure

from jfm import stages

ASSUMED_START = {"A": 27_125, "B": 250, "C": 15, "D": 8, "E": 13, "F": 110, "G": 115}

args = arguments(__doc__, needs_data=False)

oak = stages.LifeCycle.load("chestnut-oak").matrix()
analysis = stages.analyze(oak, start=ASSUMED_START)
low, high = analysis.lambda_interval
print(f"lambda {analysis.lambda_:.6f}, 95% {low:.4f} to {high:.4f} (paper: 0.99, 0.991 to 0.999)")
print(f"elasticity of G->G {analysis.elasticity[-1, -1]:.3f} (paper: 0.97)")
print(f"R0 {analysis.net_reproductive_rate:.6f}")
print(f"chance that one in class A ever reaches the canopy {analysis.reach_probability[-1, 0]:.2e}")
rates = stages.rate_sensitivity(oak).sort_values("elasticity", key=abs, ascending=False)
print(rates.head(4).round(4))

members = 200 if args.quick else 4000
forecast = stages.project(
    oak, start=ASSUMED_START, origin=2015, years=50, noise="demographic", members=members
)
expected = stages.project(oak, start=ASSUMED_START, origin=2015, years=50).summary
print("Expected numbers per ha, from the assumed start")
print(expected.pivot(index="year", columns="stage", values="mean").loc[[2015, 2020, 2040, 2065]].round(1))

analysis.summary().to_csv(args.out / "analysis.csv", index=False)
rates.to_csv(args.out / "elasticities.csv")
forecast.summary.to_csv(args.out / "forecast.csv", index=False)
stages.plot_life_cycle(oak).figure.savefig(args.out / "life_cycle.png", dpi=150)
figure = Figure(figsize=(13, 6), layout="constrained")
figure.suptitle("Chestnut oak on 1 ha, from an assumed start; the band is chance in fates and births")
for place, stage in enumerate(oak.stages, 1):
    stages.plot_forecast(forecast, stage, ax=figure.add_subplot(2, 4, place))
figure.savefig(args.out / "forecast.png", dpi=150)
