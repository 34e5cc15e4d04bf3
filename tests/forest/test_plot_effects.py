import numpy as np
import pandas as pd
import plain_plots as plain
import pytest

import jfm
from jfm.forest.observations.covariates import PointEstimate
from jfm.forest.observations.intervals import Remeasurements
from jfm.forest.observations.plot_effects import _condition, _period_variance
from jfm.forest.observations.trees import as_listed, at_middle, at_start
from jfm.forest.places import places_of
from jfm.forest.stands import site_values
from jfm.projection.stand_inputs import history

TREES, PLOTS = plain.research_plots(2, 0.3, visits=1)
LEAN = {"years": 20, "members": 128, "metrics": "basal_area"}


@pytest.mark.parametrize("periods", [1, 4])
def test_conditioning_is_the_regression_of_simulated_frailties_on_their_past(periods):
    model, rng, count = jfm.load_model(), np.random.default_rng(0), 400_000
    sd, memory = model.mean("mortality_plot_sd"), model.mean("mortality_memory")
    fading = (1 - model.mean("mortality_region_share")) * (1 - model.mean("mortality_county_share"))
    apart = np.abs(np.subtract.outer(*[np.arange(periods + 2)] * 2))
    lasting = rng.multivariate_normal(
        np.zeros(periods + 2), np.expm1(sd**2) * (1 - fading + fading * memory**apart), count
    )
    noise = _period_variance(model, "mortality") * np.exp(sd**2) / np.array([1, periods]) + 0.1
    seen = np.column_stack([lasting[:, 0], lasting[:, 1:-1].mean(1)])
    seen += np.sqrt(noise) * rng.normal(size=(count, 2))
    slopes, left = np.linalg.lstsq(seen, lasting[:, -1])[:2]

    past = pd.DataFrame({"plot": "a", "periods": [1.0, periods, 1], "ratio": [0.4, 0.9, 3], "chance": 0.1})
    ends = past["periods"].cumsum()
    past = past.assign(
        years=5 * past["periods"],
        release_sd=0.0,
        departure=0.0,
        year_end=5 * ends,
        middle=ends - past["periods"] / 2,
    )
    mean, scale, fading_mean, fading_scale, coupling, _ = _condition(
        model, "mortality", past, pd.DataFrame({"plot": ["a"], "year": 5 * ends[1], "departure": 0.0})
    )
    variance = (scale + coupling) ** 2 * (1 - fading) + fading_scale**2 * fading
    assert variance == pytest.approx(left / count / np.expm1(sd**2), rel=0.02)
    assert np.exp(sd * (mean + fading_mean) + sd**2 * (variance - 1) / 2) == pytest.approx(
        1 + slopes @ [0.4, 0.9], rel=0.01
    )


@pytest.mark.slow
def test_measured_increments_move_a_forecast_and_can_be_ignored():
    def end(increment, **settings):
        found = jfm.project(TREES.assign(increment_cm=increment), PLOTS, **LEAN | settings)
        return found.stands["basal_area"].sel(year=20, plot="p000").squeeze().to_series()

    slow, fast, unknown = end(0.1), end(0.4), end(np.nan)
    assert slow["mean"] < unknown["mean"] - 1 < fast["mean"] - 2
    pd.testing.assert_series_equal(end(0.4, history=False), unknown)


def thinned(status):
    """Survivors that grew 0.8 cm a year, and twice as many trees that left with `status`."""
    first = TREES.assign(tree=TREES["tree"].astype(str), year=2000.0)
    others = first.assign(tree="x" + first["tree"], trees_per_ha=2 * first["trees_per_ha"])
    later = [
        first.assign(dbh_cm=first["dbh_cm"] + 4),
        *[others.assign(status=status)] * (status != "unlisted"),
    ]
    trees = pd.concat([first, others, *(each.assign(year=2005.0) for each in later)], ignore_index=True)
    return jfm.read_inventory(trees.assign(trees_per_ha=trees["trees_per_ha"] / 2), PLOTS)


@pytest.mark.filterwarnings("ignore::jfm.JfmWarning")
@pytest.mark.parametrize("status", ["cut", "dead", "unlisted"])
def test_fast_growth_after_an_opening_is_not_taken_for_vigour(status):
    def growth_multiplier(inventory):
        model, starts = jfm.load_model(), pd.DataFrame({"plot": ["p000"], "year": 2005.0})
        past = history(model, inventory, inventory.plots["min_dbh_cm"], starts)
        return (past.permanent_mean + past.fading_mean)[0, 0]

    opened = thinned(status)
    trees = opened.trees[~opened.trees["tree"].str.startswith("x")]
    always_open = jfm.read_inventory(trees[[*TREES]], PLOTS)
    assert (
        growth_multiplier(always_open) > 1
        and abs(growth_multiplier(opened)) < growth_multiplier(always_open) / 2
    )


def test_rates_are_judged_against_a_stand_that_has_lost_half_of_its_cut():
    def middle(inventory):
        model = jfm.load_model()
        data = Remeasurements.of(inventory, model.spec, inventory.plots["min_dbh_cm"])
        site, point = site_values(inventory.plots, model.ranges["mean"], (), None), PointEstimate.of(model)
        tables = at_middle(
            data, at_start(data, as_listed(data, site, model.species), point), point
        ).covariates.tables
        return np.square(model.spec.grid.diameters)[1:] @ tables[1:].sum(1)

    assert middle(thinned("cut")) / middle(thinned("dead")) == pytest.approx(2 / 3, abs=0.01)


def test_places_come_from_states_sites_or_locations():
    columns = {"state_fips": [18, 18, None, None, None], "county_fips": [5, 18005, None, None, None]}
    columns |= {"latitude": [None, None, 42.51, 42.53, None], "longitude": [None, None, -72.18, -72.19, None]}
    places = places_of(pd.DataFrame(columns | {"site": ["", "", "", "", "home"]}, list("abcde")))
    same = {level: pd.factorize(places[level])[0].tolist() for level in places}
    assert same == {"region": [0, 0, 1, 1, 2], "county": [0, 0, 1, 1, 2], "site": [0, 1, 2, 2, 3]}
