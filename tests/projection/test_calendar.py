import numpy as np
import pandas as pd
import pytest

import jfm
from jfm.projection.calendar import chosen_years
from jfm.projection.draws import account_errors
from jfm.projection.experiment import Settings, prepare

pytestmark = pytest.mark.filterwarnings("ignore::jfm.JfmWarning")

TREES = pd.DataFrame({"species": ["white oak"], "dbh_cm": 30, "trees_per_ha": 200})


@pytest.mark.parametrize(
    ("year", "given", "start", "dated"),
    [(2024.6, None, 2024, True), (None, None, 2010, False), (2024, 2030, 2030, True)],
)
def test_a_dated_inventory_starts_in_its_own_year(year, given, start, dated):
    trees = TREES if year is None else TREES.assign(year=year)
    run = prepare(trees, None, Settings(start_year=given, climate="rcp85", years=2))
    assert (run.settings.start_year, run.dated) == (start, dated)
    assert (run.scenarios.climate.warming[0] > 0.3) == (start > 2010)


def test_a_climate_file_that_served_from_2010_serves_an_older_inventory():
    series = pd.DataFrame(
        {"year": [2011, 2100], "temperature_change_c": [0, 3], "precipitation_change_pct": 0}
    )
    with pytest.warns(jfm.JfmWarning, match="begins in 2011"):
        prepare(TREES.assign(year=2005), None, Settings(climate=series))


def test_years_are_chosen_from_the_start_or_by_the_calendar():
    years = np.arange(20, 46)
    assert years[chosen_years("years", "25, 2050", years, 2020)].tolist() == [20, 25, 30, 45]
    assert years[chosen_years("years", "every:10", years, 2020)].tolist() == [20, 30, 40, 45]
    for wrong, problem in (([50], "covers years 20 to 45"), ("2.5", "whole years")):
        with pytest.raises(jfm.InputError, match=problem):
            chosen_years("years", wrong, years, 2020)


def test_errors_of_the_accounts_leave_the_mean_alone_and_go_with_the_noise():
    model = jfm.load_model()
    errors, longer = (account_errors(Settings(), model, 2000, years) for years in (40, 60))
    np.testing.assert_allclose([errors.volume[:8].mean(), *errors.prices[:, :8].mean(1)], 1)
    np.testing.assert_array_equal(errors.prices, longer.prices[:41])
    assert errors.prices[0].std() == 0 and errors.prices[-1].std() == pytest.approx(0.2, rel=0.1)
    calm = account_errors(Settings(noise=False), model, 10, 5)
    assert {*calm.volume, *calm.biomass, *calm.prices.ravel()} == {1}
