"""Kaylor et al. (2017): Appendix A, forecasts to 2050 from each census, and the hindcast check.

The paper's plots are not public. These data are SIMULATED to its design: 8 plots in 1990, 2000 and 2010.
"""

import pandas as pd
from _setup import arguments
from matplotlib.figure import Figure

from jfm import stages

args = arguments(__doc__)
folder = args.data / "stages"

fit = stages.fit(
    folder / "fir_simulated_counts.csv",
    transitions=folder / "fir_simulated_transitions.csv",
    life_cycle="fraser-fir",
    draws=1000 if args.quick else 2500,
)
fit.save(args.out / "fit.nc")
print(f"SIMULATED data. {fit}")

# The paper projects each draw's matrix alone. jfm's default adds the model's own error.
noises = {"fitted": "with the fitted error", "none": "rates only, as in the paper"}
figure = Figure(figsize=(10, 7), layout="constrained")
figure.suptitle("Fraser fir on 8 SIMULATED plots")
for (noise, label), axes in zip(noises.items(), figure.subplots(2, 2, sharey="col"), strict=True):
    origins = (2010,) if args.quick else (1990, 2000, 2010)
    forecasts = [stages.project(fit, origin=year, years=2050 - year, noise=noise) for year in origins]
    pd.concat(each.summary for each in forecasts).to_csv(args.out / f"forecast_{noise}.csv", index=False)
    check = stages.hindcast(fit, noise=noise)
    check.to_csv(args.out / f"hindcast_{noise}.csv", index=False)
    print(f"Hindcast, {label}: {check['inside'].sum()} of {len(check)} counts inside the 95% interval")
    for group, ax in zip(("overstory", "understory"), axes, strict=True):
        stages.plot_forecast(forecasts, group, ax=ax).set(title=f"{group}: {label}", ylim=(0, None))
figure.savefig(args.out / "forecast.png", dpi=150)
