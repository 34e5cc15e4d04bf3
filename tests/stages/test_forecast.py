from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jfm import stages
from jfm.errors import InputError, JfmWarning

# Two sites simulated from [[0.4, 2], [0.1, 0.8]], with the draws thinned. It pins file format 1: keep it.
STORED = Path(__file__).with_name("simulated_fit_format1.nc")


@pytest.fixture(scope="module")
def fit():
    return stages.StageFit.load(STORED)


def counts_of(fit, site, year):
    return fit.visits.counts[(fit.visits.site == site) & (fit.visits.year == year)]


def test_a_stored_fit_opens_and_saves_again(fit, tmp_path):
    assert fit.sites == ("north", "south") and fit.record["sampler"]["seed"] == 0
    assert len(fit.record["hashes"]["counts"]) == 64
    assert_allclose(fit.matrix("north").projection.mean(0), [[0.4, 2], [0.1, 0.8]], rtol=0.25)
    fit.save(tmp_path / "again.nc")
    again = stages.StageFit.load(tmp_path / "again.nc")
    assert again.life_cycle == fit.life_cycle and again.summary().equals(fit.summary())
    assert_array_equal(again.visits.counts, fit.visits.counts)


def test_without_noise_each_draw_is_a_matrix_power(fit):
    forecast = stages.project(fit, origin=2005, years=10, noise="none", members=100)
    expected = np.linalg.matrix_power(fit.matrix("south").projection, 2) @ counts_of(fit, "south", 2005).sum(
        0
    )
    assert_allclose(forecast.members["south"][-1], expected)
    total = forecast.summary.query("site == 'south' and year == 2015 and stage == 'total'")
    assert total["q975"].item() == pytest.approx(np.quantile(expected.sum(1), 0.975))


@pytest.mark.parametrize("likelihood", ["normal", "count"])
def test_fitted_noise_has_the_likelihoods_variance(fit, likelihood):
    error = 3.0 if likelihood == "normal" else 0.2
    fixed = {name: getattr(fit, name)[:1, :1] for name in ("moves", "births")}
    one = replace(fit, **fixed, error=np.full((1, 1, 2, 2), error), likelihood=likelihood)
    means = counts_of(fit, "north", 2010) @ one.matrix("north").projection[0].T
    variances = np.full_like(means, error**2) if likelihood == "normal" else means + (error * means) ** 2
    last = stages.project(one, years=5).members["north"][-1]
    assert_allclose(last.mean(0), means.sum(0), rtol=0.01)
    assert_allclose(last.var(0), variances.sum(0), rtol=0.08)


def test_hindcast_compares_each_origin_with_later_sums(fit):
    check = stages.hindcast(fit, noise="none", members=100).query("site == 'north' and stage == 'old'")
    assert check[["origin", "year"]].to_numpy().tolist() == [[2000, 2005], [2000, 2010], [2005, 2010]]
    assert check["observed"].tolist() == [counts_of(fit, "north", year)[:, 1].sum() for year in check["year"]]
    forecast = stages.project(fit, origin=2000, years=10, noise="none", members=100)
    assert_allclose(check["mean"][:2], forecast.members["north"][1:, :, 1].mean(-1))


def test_a_plots_luck_ignores_row_order_and_other_sites(fit):
    visits = fit.visits
    table = pd.DataFrame(visits.counts, columns=["young", "old"]).assign(
        site=visits.site, plot=visits.plot, year=visits.year
    )
    with pytest.warns(JfmWarning, match="north has no counts"):
        alone = stages.project(fit, start=table.query("site == 'south'")[::-1], years=5)
    assert_array_equal(alone.members["south"], stages.project(fit, years=5).members["south"])


def test_areas_give_densities():
    matrix = stages.StageMatrix([[0.5, 10], [0.01, 0.9]], stages=["young", "old"])
    start = pd.DataFrame({"year": 2000, "stage": ["young", "old"], "count": [6, 20], "area_m2": [12, 400]})
    forecast = stages.project(matrix, start=start, years=1)
    assert forecast.unit == "per ha"
    assert_allclose(forecast.members["all"][:, 0], [[5000, 500], [7500, 500]])


def test_extinction_risk_from_chance_deaths_is_binomial():
    matrix = stages.StageMatrix([[0.8]], births=[])
    risk = stages.project(matrix, start=[20], years=8, noise="demographic").extinction_risk(5)
    assert_allclose(risk["risk"], stats.binom.cdf(4, 20, 0.8 ** np.arange(9)), atol=0.025)


def test_extinction_risk_from_bad_years_counts_any_earlier_dip():
    years = [stages.StageMatrix([[0.5]]), stages.StageMatrix([[2.0]])]
    risk = stages.project(years, start=[10], years=3, probabilities=[0.3, 0.7]).extinction_risk(6)
    assert_allclose(risk["risk"], [0, 0.3, 0.3, 0.3 + 0.7 * 0.3**2], atol=0.025)


def test_figures_draw_on_the_given_axis(fit):
    from matplotlib.figure import Figure

    left, right = Figure().subplots(1, 2)
    forecast = stages.project(fit, years=10, noise="none", members=100)
    assert stages.plot_forecast(forecast, "old", site="north", ax=left) is left
    assert_allclose(left.lines[0].get_ydata(), forecast.members["north"][..., 1].mean(1))
    stages.plot_life_cycle(stages.LifeCycle.load("chestnut-oak"), ax=right)
    assert {"23", "0.85", "G"} <= {text.get_text() for text in right.texts}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"origin": 1980}, "Start from one of 2000, 2005, 2010"),
        ({"start": {"young": 3}}, "lacks old"),
        ({"years": -5}, "above 0"),
        ({"years": 1e9}, "over the limit"),
        ({"noise": "loud"}, "fitted, demographic or none"),
    ],
)
def test_bad_forecasts(fit, arguments, message):
    with pytest.raises(InputError, match=message):
        stages.project(fit, **{"years": 10} | arguments)
