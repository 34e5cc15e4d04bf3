"""Record a release: its public surface, a file of each kind that it stores, and the numbers that it projects.

Copy an earlier release's `inventory` into a new folder here, named for the version. Then, with that release
installed, run `python tests/promises/record.py FOLDER`. A recorded folder is never changed afterwards.
"""

import contextlib
import json
import re
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import outputs
import surface

import jfm
import jfm.io
from jfm.io.store import stored_kind

CORE = Path(__file__).resolve().parents[2] / "docs" / "core.md"
KEPT = ("ensemble.nc", "plan.nc", "plan.csv", "validation.nc", "stage_fit.nc", "rust_model.nc", "cruise.nc")
# No function opens these kinds, and `jfm report` shows them.
TABLES_ONLY = (
    *(f"stage {kind}" for kind in ("census", "analysis", "forecast", "growth", "response")),
    *("rust evaluation", "rust forecast"),
)


def record_surface(folder):
    names = surface.public_names()
    # These take the settings of `project`, though their signatures may not say so.
    settings = "model climate fire harvest years members seed start_year economics carbon noise audit options"
    for key in ("jfm.sensitivity()", "jfm.split_variance()"):
        if names[key][-1] == "**":
            names[key][-1:] = [f"{name}=" for name in settings.split()]
    # Of the core's classes, only what its page names is promised, and few of their constructors.
    page = CORE.read_text(encoding="utf-8")
    for key in [key for key in names if re.match(r"jfm\.core\.[A-Z]", key)]:
        kind, *method = key.removesuffix("()").split(".")[2:]
        rows = re.search(rf"^\| `{kind}` \|.*\n(\| \|.*\n)*", page, re.MULTILINE)
        named = re.findall(r"[`.](\w+)", " ".join(re.findall("`[^`]+`", rows[0] if rows else page)))
        if not key.endswith("()"):
            names[key] = [x for x in names[key] if x in named]
        elif not (method[0] in named if method else kind in ("Linear", "Multiplier", "Cut")):
            del names[key]
    surface.write_list(folder / "names.txt", names)
    surface.write_list(folder / "commands.txt", surface.commands())


def record_runs(folder):
    model, few = jfm.load_model(), {"chain": slice(2), "draw": slice(4)}
    replace(model, posterior=model.posterior.isel(few), sample_stats=model.sample_stats.isel(few)).save(
        "model.nc"
    )
    jfm.project("inventory", **outputs.LEAN).save("default_ensemble.nc")
    pest = {"pest": "beech-bark@2000", "start_year": 2020}
    jfm.project("inventory", model="model.nc", **pest, **outputs.LEAN).save("pest_ensemble.nc")
    columns = {}
    for name in outputs.RUNS:
        print(name, file=sys.stderr)
        columns |= outputs.command_outputs(name)
        for path in Path("out").iterdir():
            kind = stored_kind(path) if path.suffix == ".nc" else None
            if kind in TABLES_ONLY and name != "stages optimize":
                (folder / "others").mkdir(exist_ok=True)
                shutil.copy(path, folder / "others" / f"{kind.replace(' ', '_')}.nc")
            elif path.name in KEPT and name not in ("carbon", "rust evaluate", "stages optimize"):
                shutil.copy(path, ".")
        if name == "project":
            (folder / "study").mkdir(exist_ok=True)
            shutil.copy("out/study.toml", folder / "study")
        shutil.rmtree("out")
    for name in ("ensemble.nc", "pest_ensemble.nc"):
        # The scratch folder's own path is of no use to anyone.
        forecast = jfm.load_forecast(name)
        replace(forecast, info=forecast.info | {"files": {}}).save(name)
    for name in (*outputs.LOADERS, "plan.csv"):
        shutil.copy(name, folder)
    surface.write_list(folder / "outputs.txt", columns | outputs.function_outputs())


def record_numbers(folder):
    held = {name: outputs.contents(load(folder / name), "") for name, load in outputs.LOADERS.items()}
    (folder / "contents.json").write_text(json.dumps(held, indent=1) + "\n")
    shown = outputs.page_numbers(shutil.copytree(folder / "others", "others"))
    (folder / "others.json").write_text(json.dumps(shown) + "\n")
    forecast = jfm.load_forecast("ensemble.nc")
    resumed = jfm.project(forecast, model="model.nc", years=10, metrics="all", **outputs.SCENARIO)
    replayed = jfm.project(
        "inventory", model="model.nc", years=20, metrics="all", **outputs.SCENARIO | {"harvest": "plan.nc"}
    )
    infested = jfm.project(
        jfm.load_forecast("pest_ensemble.nc"), model="model.nc", years=10, metrics="basal_area_Fagus"
    )
    results = {"projected": forecast, "resumed": resumed, "replayed": replayed, "infested": infested}
    for name, result in results.items():
        outputs.numbers(result).to_csv(folder / f"{name}.csv", float_format="%.6g")


if __name__ == "__main__":
    release = Path(sys.argv[1]).resolve()
    record_surface(release)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        shutil.copytree(release / "inventory", "inventory")
        record_runs(release)
        record_numbers(release)
