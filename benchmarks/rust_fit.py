"""Time the infection model's fits to 236 SIMULATED plots. The target for NUTS is 20 s, from a cold start."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from jfm import rust

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plots", type=Path, help="a table of plots, in place of the simulated ones")
parser.add_argument("--quick", action="store_true", help="short chains, and cold runs alone")
arguments = parser.parse_args()


def run(plots, method, cache):
    """The whole command, with its imports and compilation."""
    command = [sys.executable, "-m", "jfm", "rust", "fit", str(plots), "--method", method, "--json"]
    command += ["--warmup", "50", "--draws", "50"] if arguments.quick else []
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(cache)}
    start = time.perf_counter()
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, json.loads(done.stdout)["diagnostics"]


with tempfile.TemporaryDirectory() as folder:
    plots = arguments.plots or Path(folder, "plots.csv")
    if not arguments.plots:
        rust.simulated_plots().to_csv(plots, index=False)
    print(f"{os.cpu_count()} cores\nmethod  cache  seconds  against cold SUR  smallest ESS  ESS a second")
    seconds = {}
    for method in ("sur", "nuts"):
        for cache in ("cold",) if arguments.quick else ("cold", "warm"):
            seconds[method, cache], diagnostics = run(plots, method, Path(folder, method))
            taken = seconds[method, cache]
            line = f"{method:6}  {cache:5}  {taken:7.1f}  {taken / seconds['sur', 'cold']:16.2f}"
            if diagnostics:
                samples = diagnostics["effective_samples"]
                line += f"  {samples:12.0f}  {samples / taken:12.0f}"
            print(line, flush=True)
