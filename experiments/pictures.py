"""Draw the manual's pictures. To ship them, copy the output folder's files into docs/pictures/."""

from _setup import arguments
from matplotlib.figure import Figure

import jfm
from jfm.report.style import axis, colour, save

args = arguments(__doc__, needs_data=False)
regimes = {"left alone": ("none", "none"), "burnt every 4 years": ("prescribed:4", "none")}
regimes["cleared in year 10"] = ("none", "clearcut@10+once")
stand = jfm.examples("northern-hardwoods")
forecast = jfm.project(
    stand,
    fire=["none", "prescribed:4"],
    harvest=["none", "clearcut@10+once"],
    metrics="basal_area",
    members=16 if args.quick else 1000,
)
figure = Figure(figsize=(9, 2.9), index="constrained")
for at, (ax, (name, (fire, harvest))) in enumerate(
    zip(figure.subplots(1, 3, sharey=True), regimes.items(), strict=True)
):
    area = forecast.summary["basal_area"].sel(fire=fire, harvest=harvest).squeeze()
    axis(ax, "Years", "" if at else "Basal area (m²/ha)").set(title=name.capitalize(), ylim=(0, 40))
    ax.fill_between(
        area["year"], *area.sel(statistic=["q05", "q95"]).T, color=colour(at), alpha=0.2, linewidth=0
    )
    ax.plot(area["year"], area.sel(statistic="mean"), color=colour(at))
save(figure, args.out / "forecast.png")

if args.data.is_dir() and not args.quick:
    validation = jfm.validate(args.data / "records" / "lyford", start="first")
    figure = Figure(figsize=(9, 3.6), index="constrained")
    for ax, draw in zip(
        figure.subplots(1, 2), (jfm.figures.over_horizons, jfm.figures.interval_calibration), strict=True
    ):
        draw(validation, ax=ax)
    save(figure, args.out / "lyford.png")
