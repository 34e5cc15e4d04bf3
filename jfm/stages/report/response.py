"""A life-table response experiment, as tables and as a chapter."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.axes import Axes

from jfm.report.findings import Findings
from jfm.report.parts import Chapter, Section, chart, rate_grid, significant
from jfm.report.style import axis, colour, short
from jfm.stages.matrices.analysis import largest_entries

if TYPE_CHECKING:
    from jfm.stages.matrices.perturbation import Response

KIND = "stage response"
_TREATMENTS, _BARS = 12, 10


def findings(responses: Mapping[str, "Response"], reference: str) -> Findings:
    rows, parts = [], []
    for name, response in responses.items():
        frame = response.contributions
        rows.append((name, response.difference, frame.to_numpy().sum()))
        parts.append(largest_entries(list(frame.columns), frame.to_numpy(), "contribution", None))
        parts[-1].insert(0, "treatment", name)
    tables = {
        "summary": pd.DataFrame(rows, columns=["treatment", "difference", "sum_of_contributions"]),
        "contributions": pd.concat(parts, ignore_index=True),
    }
    notes = list(dict.fromkeys(note for each in responses.values() for note in each.notes))
    return Findings(KIND, tables, {"reference": reference, "cautions": notes}, {}, {"warnings": notes})


def findings_of_one(response: "Response") -> Findings:
    return findings({"the treatment": response}, "the reference")


def _bars(rows: pd.DataFrame, ax: Axes) -> None:
    axis(ax, "Contribution to the difference in λ").axvline(0, color="0.3", linewidth=0.8)
    labels = [
        f"{short(source, 16)} to {short(target, 16)}"
        for source, target in zip(rows["from"], rows["to"], strict=True)
    ]
    shades = [colour(int(value < 0)) for value in rows["contribution"]]
    ax.barh(range(len(rows)), rows["contribution"], color=shades, tick_label=labels)
    ax.locator_params("x", nbins=5)
    ax.invert_yaxis()


def chapter(found: Findings) -> Chapter:
    summary, parts = found.tables["summary"], found.tables["contributions"]
    answer, charts = [], []
    for name, difference, _ in summary[:_TREATMENTS].itertuples(index=False):
        rows = parts[parts["treatment"] == name][:_BARS]
        answer.append(
            f"λ of {name} differs from that of {found.facts['reference']} by {significant(difference)}."
        )
        if len(rows):
            source, target, value = rows[["from", "to", "contribution"]].iloc[0]
            answer[-1] += f" The entry from {source} to {target} does most, with {significant(value)}."
            charts.append(chart(name, partial(_bars, rows), 1 + 0.25 * len(rows)))
    text = "Each entry's change, times the sensitivity of λ midway. The parts sum to the difference roughly."
    text += f" Charts show the first {_TREATMENTS} treatments." * (len(summary) > _TREATMENTS)
    section = Section(
        "Contributions", text, charts, [rate_grid("Differences", summary), rate_grid("Entries", parts)]
    )
    return Chapter(
        "Life-table response experiment", [*answer, *found.facts["cautions"]], [], [section], found.info
    )
