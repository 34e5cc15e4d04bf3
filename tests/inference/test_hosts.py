"""Pests in fits, validations and stored studies."""

import numpy as np
import pandas as pd
import plain_plots as plain
import pytest

import jfm

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::jfm.JfmWarning"),
    pytest.mark.usefixtures("quick_compiling"),
]
TREES, PLOTS = plain.research_plots(8, 0.2)
# Wayne County, Michigan, had the borer from 2002.
PLOTS = PLOTS.assign(state_fips=26, county_fips=163)


def with_ash(dead):
    """Simulated: from 2006 on, with every fourth tree an ash, which dies or goes on as it did."""
    ash, later = TREES["tree"] % 4 == 0, TREES["year"] > TREES["year"].min()
    trees = TREES.assign(species=TREES["species"].mask(ash, "white ash"), year=TREES["year"] + 6)
    return trees.assign(status=trees["status"].mask(ash & later & dead, "dead"))


def test_an_outbreaks_deaths_do_not_reach_the_fitted_mortality():
    def fitted(dead, **more):
        return jfm.fit(with_ash(dead), PLOTS, prior="default", approximate=True, draws=32, **more)

    def deaths(model):
        return pd.DataFrame(model.info["agreement"]).query("measure == 'deaths' and of == 'all'").iloc[0]

    calm, killed, blind = fitted(False), fitted(True), fitted(True, pest="none")
    np.testing.assert_allclose(deaths(killed)["predicted"], deaths(calm)["predicted"], rtol=0.05)
    assert deaths(blind)["predicted"] > 2 * deaths(calm)["predicted"]
    assert killed.info["pests"] == pytest.approx(jfm.load_model().info["pests"]) and "pests" not in blind.info


def test_validation_foresees_the_outbreak():
    errors = [
        jfm.validate(with_ash(True), PLOTS, members=64, pest=x).scores["mae"][0] for x in ("auto", "none")
    ]
    assert errors[0] < 0.5 * errors[1]
