import json

import pandas as pd
import pytest
from typer.testing import CliRunner

from jfm.cli.rust import app
from jfm.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore:.*negative healthy_death")

STAND = "--trees 500 --infected-share 0.4 --age 5 --until 15 --site-index 70 --hardwoods 600"


def run(words, *more):
    return CliRunner().invoke(app, [*words.split(), *map(str, more)], catch_exceptions=False).stdout


def test_fit_store_and_predict(plots, model_2, sur, tmp_path):
    files = [tmp_path / name for name in ("plots.csv", "others.csv", "fit.nc")]
    plots.to_csv(files[0], index=False)
    model_2(1).to_csv(files[1], index=False)
    arguments = (files[0], "--evaluate", files[1], "--out", files[2])
    fit = json.loads(run("fit --method sur --json", *arguments))
    assert list(fit["parameters"]) == ["alpha", "beta", "rho"]
    assert fit["parameters"]["beta"]["sd"] == pytest.approx(sur.summary()["sd"]["beta"])
    assert fit["evaluation"]["infected"]["rmse"] == pytest.approx(10, rel=0.15)
    assert "coverage_90" in run("fit --method sur", *arguments)
    text = run(
        f"predict {STAND} --hardwoods 300 --target 300 --sensitivity --model", files[2], "--out", tmp_path
    )
    assert "assured" in text
    assert set(pd.read_csv(tmp_path / "summary.csv")["scenario"]) == {"hardwoods=600", "hardwoods=300"}
    assert (tmp_path / "survival.png").read_bytes().startswith(b"\x89PNG")


def test_nuts_json(plots, nuts, tmp_path):
    plots.to_csv(tmp_path / "plots.csv", index=False)
    fit = json.loads(run("fit --json --warmup 300 --draws 500", tmp_path / "plots.csv"))
    assert fit["diagnostics"]["converged"]
    assert fit["parameters"]["rho"]["mean"] == pytest.approx(nuts.summary()["mean"]["rho"], rel=0.01)


def test_gain_from_control():
    result = json.loads(run(f"predict {STAND} --json --change hardwoods=300@5"))
    halved = json.loads(run(f"predict {STAND.replace('600', '300')} --json"))["forecast"][-1]
    assert result["gain"][-1]["mean"] == pytest.approx(halved["mean"] - 254.102 - 154.514, abs=1e-3)
    assert halved["q05"] is None


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"predict {STAND} --change hardwoods", "Write hardwoods=100@8"),
        (f"predict {STAND} --covariate x", "NAME=NUMBER"),
        (f"predict {STAND} --model 4", "2 and 3"),
        ("fit plots.csv --method ols", "nuts or sur"),
        ("fit plots.csv --out plots.csv", "overwrite the data"),
    ],
)
def test_bad_flags(words, message):
    with pytest.raises(InputError, match=message):
        run(words)


def test_bad_input_exits_with_2(jfm_command, plots, tmp_path):
    plots.assign(age_2=1).to_csv(tmp_path / "plots.csv", index=False)
    done = jfm_command("rust", "fit", tmp_path / "plots.csv", "--json")
    assert (done.returncode, done.stdout) == (2, "")
    assert "row 2, column age_2" in done.stderr
    assert "Traceback" not in done.stderr
