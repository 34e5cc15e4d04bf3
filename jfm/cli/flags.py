"""Flags from a table, and help that lists them under headings."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any

import typer

from jfm.projection.settings import CARBON, DISTURBANCE, EVERYDAY, MONEY, RESULTS, SIMULATION, Flag

Command = Callable[..., None]

GOALS, SEARCH, READING = "Goals and limits", "Search", "Reading files"
_HEADINGS = (EVERYDAY, GOALS, DISTURBANCE, MONEY, CARBON, SIMULATION, SEARCH, RESULTS, READING)


def _parameter(name: str, flag: Flag) -> inspect.Parameter:
    kind, spelling = flag.kind or type(flag.default), flag.spelling or f"--{name.replace('_', '-')}"
    option = typer.Option(
        f"{spelling}/--no-{spelling[2:]}" if flag.default is True else spelling,
        metavar=flag.metavar,
        help=flag.help + " May be repeated." * (kind == list[str]),
        rich_help_panel=flag.heading,
    )
    annotation = Annotated[kind | None if flag.default is None else kind, option]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=flag.default, annotation=annotation
    )


def with_flags(flags: Mapping[str, Flag]) -> Callable[[Command], Command]:
    """Add flags to a command that takes `**settings`. Those left without a value are not passed on."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**named: Any) -> None:
            command(**{name: x for name, x in named.items() if name not in flags or x not in (None, [], ())})

        own = [each for each in inspect.signature(command).parameters.values() if each.name != "settings"]
        parameters = [*own, *(_parameter(name, flag) for name, flag in flags.items())]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {each.name: each.annotation for each in parameters}
        del run.__wrapped__
        return run

    return decorate


def _heading(parameter: Any) -> str:
    if parameter.param_type_name == "argument":
        return "Arguments"
    if parameter.name.startswith("read_") or parameter.name in ("plots", "site_climate"):
        return READING
    return getattr(parameter, "rich_help_panel", None) or (EVERYDAY if parameter.required else RESULTS)


def use_headings(command: Any) -> None:
    """Group a command's help, if its flags have headings. Typer would need Rich, which loads slowly."""

    def format_options(context: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ("Arguments", *_HEADINGS)}
        for parameter in command.get_params(context):
            if record := parameter.get_help_record(context):
                sections.setdefault(_heading(parameter), []).append(record)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)

    if any(getattr(each, "rich_help_panel", None) for each in command.params):
        command.format_options = format_options
