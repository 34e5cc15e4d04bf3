"""What a fit's check of itself found, as a table to show and in words."""

import re
from typing import Any

import pandas as pd

from jfm.errors import warn
from jfm.forest.model import Model
from jfm.io.systems import convert_table, from_metric, unit_in

COLUMNS = ["measure", "unit", "of", "observed", "predicted", "se", "agrees"]


def shown_agreement(info: dict[str, Any]) -> pd.DataFrame:
    """A model's table, in the units that its `info` asks for."""
    table, units = pd.DataFrame(info.get("agreement", []), columns=COLUMNS), info.get("units", "metric")

    def size(found: re.Match[str]) -> str:
        return f"{from_metric(float(found[0]), 'cm', units):.3g}"

    sizes = (
        table["of"].str.replace(r"[\d.]+", size, regex=True).str.replace(" cm", f" {unit_in('cm', units)}")
    )
    table["of"] = table["of"].where(~table["of"].str.endswith(" cm"), sizes)
    return convert_table(table, units, by_row=["observed", "predicted", "se"])


def warn_of_disagreement(table: pd.DataFrame) -> None:
    if len(wrong := table[~table["agrees"]]):
        cases = [
            f"{x.measure} ({x.of}) is {x.observed:.3g} {x.unit} in the plots but {x.predicted:.3g} fitted"
            for x in wrong[:4].itertuples()
        ]
        warn(
            f"THE FIT DISAGREES WITH ITS DATA in {len(wrong)} of {len(table)} checks: {'; '.join(cases)}. "
            "Look for errors with `jfm inspect`, or add terms with --spec."
        )


def outcome(scores: dict[str, Any]) -> str:
    gain = scores["prior_error"] - scores["calibrated_error"]
    return (
        "made no clear difference"
        if abs(gain) <= 2 * scores["gain_se"]
        else "helped"
        if gain > 0
        else "DID HARM"
    )


def verdict(scores: dict[str, Any], units: str = "metric") -> str:
    after, bias, before, old_bias = (
        from_metric(scores[f"{name}_{score}"], "m²/ha", units)
        for name in ("calibrated", "prior")
        for score in ("error", "bias")
    )
    held = ", ".join(scores.get("held", []))
    # What was scored is then not what is returned.
    told = "a free calibration would not have helped" if held else f"calibration {outcome(scores)}"
    return (
        f"On plots left out, {told}. It misses an interval's change of basal area by "
        f"{after:.2f} {unit_in('m²/ha', units)} (bias {bias:+.2f}), "
        f"and the prior by {before:.2f} ({old_bias:+.2f})."
    ) + (f" So these rates, which the prior already matches, stay as they were: {held}." if held else "")


def learnt_structure(model: Model) -> str:
    """What a fit took from its plots in place of the default model's structure, if anything."""
    info, spec, units = model.info, model.spec, model.info.get("units", "metric")
    if "density_factor" not in info:
        return ""
    first, last = (from_metric(spec.grid.diameters[at], "cm", units) for at in (0, -1))
    return (
        f"These plots are unlike the default model's, so this model follows trees of {first:.3g} to "
        f"{last:.3g} {unit_in('cm', units)}, and its stands can be "
        f"{info['density_factor']:.2f} times as dense."
        + f" The prior is {info['prior_widening']:.1f} times as wide as usual."
        * bool(info["prior"])
        + f" The default hardly knows the species of {info['strangers_share']:.0%} of the basal area, so the "
        "groups are formed from the plots:" * ("groups" in info)
    )


def findings(info: dict[str, Any]) -> list[str]:
    """What a calibration has to say beside its table."""
    scores = [info["left_out"]] if info.get("left_out") else []
    units, held = info.get("units", "metric"), info.get("plots_held") or {}
    lines = [*info.get("told_apart", []), *(verdict(each, units) for each in scores)]
    if "forecast" in held:
        start, trend, end = (from_metric(held[x], "m²/ha", units) for x in ("mean", "trend", "forecast"))
        lines.append(
            f"The plots hold {start:.1f} {unit_in('m²/ha', units)}, changing by {trend:+.2f} a year. "
            f"In a century the model takes their mean stand to {end:.1f}."
        )
    return lines
