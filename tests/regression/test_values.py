"""Results stay those of release 0.2.0. Mend a failure here in jfm, never in the values."""

import json

import numpy as np
import pytest
from regression.cases import FITS, FORECASTS, PLANS, VALUES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jfm.JfmWarning")]
PINNED = json.loads(VALUES.read_text())


@pytest.mark.parametrize("case", FORECASTS)
def test_a_forecast_keeps_its_values(case):
    found = FORECASTS[case]()
    for name, values in PINNED[case].items():
        np.testing.assert_allclose(found[name], values, atol=2e-4 * np.abs(values).max(), err_msg=name)


@pytest.mark.parametrize("case", FITS)
def test_a_fit_keeps_its_means_and_sds_within_monte_carlo_error(case):
    found = FITS[case]()
    # Regrowth and the equations that these plots cannot show come from whichever model is the default.
    names = [x for x in PINNED[case] if case == "calibrated" or x.startswith(("growth", "mort", "ingrowth"))]
    (mean, sd), (new_mean, new_sd) = (np.array([each[x] for x in names]).T for each in (PINNED[case], found))
    # Two runs of at least 1,000 effective draws differ by 0.045 SD in a mean, and by about 4% in an SD.
    assert (np.abs(new_mean - mean) <= 0.16 * sd + 1e-4 * np.abs(mean)).all()
    np.testing.assert_allclose(new_sd, sd, rtol=0.14, atol=1e-4)


@pytest.mark.parametrize("case", PLANS)
def test_a_plan_keeps_its_objective(case):
    np.testing.assert_allclose(PLANS[case]()["objective"], PINNED[case]["objective"], rtol=5e-3)
