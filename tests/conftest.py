import os
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import settings

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"

settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data, which is not part of the repository."""
    if not SHARED.is_dir():
        pytest.skip("the reference data in ../shared are absent")
    return SHARED


@pytest.fixture(scope="session")
def jfm_command(tmp_path_factory):
    """Run the command line in a process of its own, as a user would."""
    cache = tmp_path_factory.mktemp("cache")

    def run(*arguments, env=None, cwd=None):
        return subprocess.run(
            [sys.executable, "-m", "jfm", *map(str, arguments)],
            capture_output=True,
            text=True,
            cwd=cwd,
            env=os.environ | {"XDG_CACHE_HOME": str(cache)} | (env or {}),
        )

    return run
