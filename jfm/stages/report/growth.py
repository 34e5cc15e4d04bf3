"""Growth in a varying environment, as a chapter."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jfm.report.findings import Findings
from jfm.report.parts import Chapter, Section, rate_grid, significant

if TYPE_CHECKING:
    from jfm.stages.forecasting.environment import StochasticGrowth

KIND = "stage growth"


def findings(growth: "StochasticGrowth", matrices: pd.DataFrame | None = None) -> Findings:
    """The growth rate as findings. `matrices` lists those that the steps drew from."""
    values = {"log_lambda": growth.log_lambda, "lambda": float(np.exp(growth.log_lambda))}
    values |= {"log_lambda_q025": growth.interval[0], "log_lambda_q975": growth.interval[1]}
    values["approximation"] = growth.approximation
    tables = {"summary": pd.DataFrame({"quantity": list(values), "value": list(values.values())})}
    tables |= {} if matrices is None else {"matrices": matrices}
    return Findings(KIND, tables, {"cautions": growth.notes}, {}, {"warnings": list(growth.notes)})


def chapter(found: Findings) -> Chapter:
    values = {name: significant(x, 4) for name, x in found.tables["summary"].itertuples(index=False)}
    course = "grows" if found.tables["summary"]["value"][0] > 0 else "shrinks"
    answer = [
        f"When each step draws one of the matrices, the stochastic growth rate is {values['lambda']} a step: "
        f"in the long run a population {course}.",
        "The interval is the simulation's own error. It does not hold the uncertainty of the matrices.",
        *found.facts["cautions"],
    ]
    numbers = [
        ("Stochastic λ", values["lambda"], "for one step"),
        (
            "ln λ, simulated",
            values["log_lambda"],
            f"95%: {values['log_lambda_q025']} to {values['log_lambda_q975']}",
        ),
        ("ln λ, by Tuljapurkar", values["approximation"], "good only if the matrices differ little"),
    ]
    tables = [rate_grid("Each matrix alone", x, 4) for name, x in found.tables.items() if name == "matrices"]
    return Chapter(
        "Stochastic growth", answer, numbers, [Section("Matrices", "", [], tables)] * len(tables), found.info
    )
