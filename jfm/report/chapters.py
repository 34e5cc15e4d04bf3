"""A fit and a validation, told in words, figures and tables."""

from functools import partial

import pandas as pd

from jfm.forest.model import Model
from jfm.forest.predictors import SITE_COLUMNS
from jfm.forest.tables import GROUP_NAMES
from jfm.inference.fit_summary import findings, learnt_structure, shown_agreement
from jfm.inference.validation.validate import Validation, shown
from jfm.io.systems import convert_table
from jfm.report import accuracy
from jfm.report.parts import Chapter, Section, chart, grid, number, rate_grid


def _self_check(model: Model) -> tuple[list[str], list[Section]]:
    if "agreement" not in model.info:
        return [], []
    table = shown_agreement(model.info)
    wrong = int((~table["agrees"]).sum())
    answer = [
        f"IT DISAGREES WITH ITS DATA in {wrong} of {len(table)} checks."
        if wrong
        else f"It agrees with its data in all {len(table)} checks.",
        *findings(model.info),
    ]
    charts = [
        chart(name.capitalize(), partial(accuracy.agreement, model, name), 1.3 + 0.2 * count)
        for name, count in table.groupby("measure", sort=False).size().items()
    ]
    text = "What the plots show beside what the model predicts for them. Bars are two standard errors."
    every = rate_grid("Every check", table.assign(agrees=table["agrees"].map({True: "yes", False: "NO"})))
    return answer, [Section("The fit against its data", text, charts, [every])]


def _by_horizon(validation: Validation) -> list[Section]:
    if validation.horizons.empty:
        return []
    tables, unit = shown(validation)
    charts = [
        chart("How often the intervals held", partial(accuracy.interval_calibration, validation)),
        chart("Groups: observed (points) and predicted (lines)", partial(accuracy.over_horizons, validation)),
    ]
    grids = [
        grid(f"Scores by years ahead, {unit}", tables.horizons.drop(columns=["rmse", "bias"])),
        grid(f"By group, {unit}", tables.groups),
    ]
    text = "CRPS judges the interval and its centre together, in the unit of the error. Lower is better."
    return [Section("By years ahead", text, charts, grids)]


def model_chapter(model: Model) -> Chapter:
    found, means = model.info.get("diagnostics"), model.posterior.mean(("chain", "draw"))
    answer, numbers = [f"The model rests on {model.info['data']}."], []
    answer += [f"{model.info['method']}."] if "method" in model.info else []
    if found:
        verdict = "converged" if found["converged"] else "HAS NOT CONVERGED, so do not rely on it"
        answer.append(f"The sampler {verdict}. Run jfm check to see if its forests are plausible.")
        numbers = [
            ("Largest R-hat", f"{found['r_hat']:.3f}", "should be under 1.01"),
            ("Effective samples", f"{found['effective_samples']:,.0f}", "the fewest; should be over 400"),
            ("Divergences", str(found["divergences"]), "should be none"),
        ]
    else:
        answer.append("It was not sampled by NUTS, so there are no diagnostics.")
    checked, checks = _self_check(model)
    answer += checked
    answer.append(
        "From plot to plot, lasting differences "
        f"in growth are about {float(means['growth_plot_sd']):.0%} and "
        f"in mortality about {float(means['mortality_plot_sd']):.0%}."
    )
    effects = [
        chart(
            name.capitalize(),
            partial(accuracy.coefficients, model, name),
            1 + 0.3 * len(model.spec.terms(name)),
        )
        for name in model.equations
    ]
    mixing = [
        chart(f"Chains of {x}", partial(accuracy.traces, model, x))
        for x in ("growth_plot_sd", "mortality_plot_sd")
    ]
    ranges = model.ranges.rename(SITE_COLUMNS).dropna().map(number).reset_index(names="predictor")
    parameters = model.summary().map(lambda x: f"{x:.3g}").reset_index()
    groups = convert_table(pd.DataFrame(model.info.get("groups", [])), model.info.get("units", "metric"))
    learnt = learnt_structure(model)
    sections = [
        *(
            [Section("Its structure", learnt, tables=[grid("Groups", groups)] if len(groups) else [])]
            if learnt
            else []
        ),
        *checks,
        Section("What drives the rates", "Posterior means and 90% intervals, on scaled predictors.", effects),
        Section("Diagnostics", "Chains that have mixed cannot be told apart.", mixing),
        Section(
            "Where it applies", tables=[grid("The fitted plots", ranges), grid("Every parameter", parameters)]
        ),
    ]
    return Chapter("Fitted model", answer, numbers, sections, model.info)


def validation_chapter(validation: Validation) -> Chapter:
    tables, unit = shown(validation)
    model, plain, unchanged, *more = tables.scores.to_dict("records")
    rival = "".join(f" a {x['method']} by {x['mae']:.2f}," for x in more if x["method"] != "median")
    direction = "high" if model["bias"] > 0 else "low"
    answer = [
        f"Over {model['intervals']:,} intervals, the predicted basal area of a plot misses by "
        f"{model['mae']:.2f} {unit} on average. Assuming no change misses by {unchanged['mae']:.2f},"
        f"{rival} and the model without climate terms by {plain['mae']:.2f}.",
        f"Predictions run {abs(model['bias']):.2f} {unit} {direction}, and {model['coverage_pct']:.0f}% of "
        "plots fall inside their 90% interval.",
    ]
    if unscored := int((~validation.plots["scored"]).sum()):
        answer.append(f"Intervals not scored, since trees were cut, lost, missed or mistyped: {unscored:,}.")
    numbers = [
        ("Mean absolute error", f"{model['mae']:.2f} {unit}", f"no change: {unchanged['mae']:.2f}"),
        ("Bias", f"{number(model['bias_pct'], 5)}%", "of the observed basal area"),
        ("Coverage", f"{model['coverage_pct']:.0f}%", "of 90% intervals"),
    ]
    present = tables.classes.groupby("group", sort=False)["observed"].sum()
    by_group = [
        chart(GROUP_NAMES.get(group, group).capitalize(), partial(accuracy.class_fit, validation, group))
        for group in present.index[present > 0]
    ]
    scatter = chart("Basal area at the later visit", partial(accuracy.observed_against_predicted, validation))
    sections = [
        Section("Plot by plot", "", [scatter], [grid(f"Scores, {unit}", tables.scores)]),
        *_by_horizon(validation),
        Section(
            "By group and size",
            "Means over plots. Bars are 95% intervals of the observed mean.",
            by_group,
            [grid(f"Means and RMSE by class, {unit}", tables.classes)],
        ),
    ]
    return Chapter("Validation", answer, numbers, sections, validation.info)
