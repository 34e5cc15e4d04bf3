"""The manual's examples, each in an empty folder."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

import jfm
from jfm.cli.main import app
from jfm.forest.predictors import PREDICTORS
from jfm.projection.metrics import METRICS

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
CONSOLE = re.compile(r"^```console\n(.*?)^```", re.MULTILINE | re.DOTALL)
# These pages have a few lines of Python each, which run in this process to spare its imports.
SHORT = (
    *("README.md", "api.md", "forecasts.md", "planning.md"),
    *("refitting-reference.md", "uncertainty.md", "valuation.md"),
)


def run(command, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr[-3000:]


def script_of(page):
    return "\n".join(
        code
        if language == "python"
        else f"__import__('subprocess').run(['bash', '-ec', {code!r}], check=True)"
        for language, code in BLOCK.findall(PAGES[page])
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", sorted(name for name, text in PAGES.items() if BLOCK.search(text) and name not in SHORT)
)
def test_examples_run_as_written(page, tmp_path):
    run([sys.executable, "-c", script_of(page)], tmp_path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jfm.JfmWarning")
@pytest.mark.parametrize("page", SHORT)
def test_short_examples_run_as_written(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(script_of(page), page, "exec"), {})


def test_examples_that_are_not_run_have_valid_syntax_and_flags():
    for name, text in PAGES.items():
        for code in re.findall(r"^```py\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
            compile(code, name, "exec")
        for line in re.findall(
            r"^(?:\$ )?jfm (.*)", "".join(CONSOLE.findall(text)).replace("\\\n", ""), re.M
        ):
            command, words = get_command(app), shlex.split(line, comments=True)
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            flags = {flag for each in command.params for flag in [*each.opts, *each.secondary_opts]}
            assert {word for word in words if word.startswith("--")} <= flags, f"{name}: {line}"


def test_links_lead_somewhere():
    for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", path.read_text(encoding="utf-8")):
            assert (path.parent / target).exists(), f"{path.name}: {target}"


def test_the_docstring_pages_have_every_public_function_and_class():
    for module in (jfm, jfm.core, jfm.stages, jfm.rust):
        for name in module.__all__:
            if callable(getattr(module, name)):
                assert f"::: {module.__name__}.{name}\n" in PAGES["reference.md"]


def test_the_reference_names_everything():
    commands = [each.name for each in [*app.registered_commands, *app.registered_groups]]
    for page, names in {
        "api.md": [*jfm.__all__, *jfm.core.__all__],
        "commands.md": commands,
        "equations.md": PREDICTORS,
        "forecasts-reference.md": METRICS,
    }.items():
        assert not [name for name in names if not re.search(rf"`(jfm[ .])?{name}\b", PAGES[page])], page
