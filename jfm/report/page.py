"""report.html: one page that needs no other file and no network."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined

from jfm.errors import InputError
from jfm.io.atomic import atomic_path
from jfm.io.store import library_versions
from jfm.io.systems import check_units
from jfm.projection.forecast import Forecast
from jfm.report.forecast_chapter import forecast_chapter
from jfm.report.parts import Chapter
from jfm.report.record import record, setting
from jfm.report.words import without_folders


def _chapter(result: Any) -> Chapter:
    # Stage and infection results lie above this layer, so they bring their own chapter.
    if isinstance(result, Chapter):
        return result
    if hasattr(result, "_chapter"):
        return result._chapter()
    if isinstance(result, Forecast):
        return forecast_chapter(result)
    # In turn, since a page should not wait for the libraries behind other kinds of result.
    for module in ("jfm.report.chapters", "jfm.report.plan_chapter"):
        for kind, tell in import_module(module).BY_KIND.items():
            if isinstance(result, kind):
                return tell(result)
    raise InputError(
        "A report takes a Model, Validation, Forecast or Plan, or a result of jfm.stages or jfm.rust, "
        f"not a {type(result).__name__}."
    )


def _in_units(result: Any, units: str | None) -> Any:
    if units is None:
        return result
    if hasattr(result, "in_units"):
        return result.in_units(units)
    # A result that is always stored in metric units says in its `info` how it is to be shown.
    if isinstance(info := getattr(result, "info", None), dict) and not isinstance(result, Chapter):
        return replace(result, info=info | {"units": check_units(units)})
    return result


def write_report(results: Any | Sequence[Any], path: str | Path, units: str | None = None) -> None:
    """Write one page for a `Model`, `Validation`, `Forecast` or `Plan`, for a result of `jfm.stages` or
    `jfm.rust`, or for a list of them. `units`, "metric" or "us", is by default that of each forest result."""
    results = results if isinstance(results, list | tuple) else [results]
    told = [_chapter(_in_units(each, units)) for each in results]
    if not told:
        raise InputError("There is no result to report. Give at least one.")
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"setting": setting, "record": record, "without_folders": without_folders}
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    with atomic_path(path) as scratch:
        scratch.write_text(template.render(chapters=told, versions=library_versions()), encoding="utf-8")
