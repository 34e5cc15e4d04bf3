"""What commands print on standard output."""

import json
import math
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    import pandas as pd

AsJson = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Seed = Annotated[int, typer.Option(help="Seed of the random draws.")]


def _strict(value: Any) -> Any:
    """Plain containers and numbers, with null where JSON has no spelling for a number."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: dict[str, Any]) -> None:
    print(json.dumps(_strict(result), indent=2, default=str))


def print_table(table: "pd.DataFrame", digits: int = 2) -> None:
    def text(value: float) -> str:
        return f"{value:,.{digits}f}" if abs(value) < 1e9 else f"{value:.3g}"

    print(table.to_string(index=False, na_rep="-", float_format=text))
