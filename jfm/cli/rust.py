"""`jfm rust`: Adams's infection model."""

import typer

from jfm.cli import rust_fit, rust_predict

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Survival of stands with fusiform rust, or a like infection (Lee and Hong 2000).",
)
app.command("predict")(rust_predict.command)
app.command("fit")(rust_fit.command)
