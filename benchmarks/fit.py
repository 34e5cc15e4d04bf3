"""How the cost of a fit grows with its plots: the default model's terms on a tenth of its data, and on all.

NUTS samples the same few variance components whatever the plots, so the two parts are timed apart.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import jfm
from jfm.forest.stands import site_values
from jfm.inference.equations import variance_components
from jfm.inference.estimation import estimate
from jfm.inference.sampling.nuts import Sampler

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT / "experiments"))
from _plots import real_plots  # noqa: E402

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--data", type=Path, default=ROOT.parent / "shared" / "data")
parser.add_argument("--quick", action="store_true", help="few plots and draws, to show that it works")
args = parser.parse_args()
warnings.simplefilter("ignore", jfm.JfmWarning)
spec, means = jfm.load_spec(), jfm.load_model().ranges["mean"]

print(f"{'plots':>8}{'reducing, s':>13}{'sampling, s':>13}{'smallest ESS':>14}")
# The first round compiles.
for place, every in enumerate((100, 100) if args.quick else (100, 10, 1)):
    plots, sampler = (
        real_plots(args.data, every),
        Sampler(warmup=150, draws=1000 if place and not args.quick else 50),
    )
    start = time.perf_counter()
    data = plots.gathered(spec)
    own = plots.inventory.plots.loc[data.intervals["plot"]]
    found = estimate(data, site_values(own, means, (), None), None, own).found
    reduced = time.perf_counter()
    posteriors = [variance_components(each, None, sampler, False, False) for each in found.values()]
    sampled = time.perf_counter()
    samples = min(each.diagnostics.effective_samples for each in posteriors if each)
    if place:
        print(
            f"{len(plots.inventory.plots):8,}{reduced - start:13.1f}{sampled - reduced:13.1f}{samples:14,.0f}"
        )
