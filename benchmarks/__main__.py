"""The one command. It prints Markdown tables, and exits with 1 if any peer's answer differs from ours."""

import argparse
import os
import platform
import sys
from importlib import import_module

from benchmarks.common import Skipped

PARTS = {
    "fits": "maximum likelihood and GEE against R and statsmodels",
    "counts": "the variants of the count model against lme4 and statsmodels",
    "responses": "many trials in a row, and a long questionnaire",
    "mixed": "logistic mixed models against glmm and GPBoost",
    "categories": "up to 100,000 categories, against five and against orm",
    "results": "effects, influence, residuals and comparisons, against a fit",
    "samplers": "effective draws a second against plain PyMC and bambi",
    "waits": "replicates and profiles, against a plain fit",
    "power": "simulated trials against MCPower",
    "effects": "six correlated effects",
    "stages": "where a fit and a replicate of TVSFP spend their time",
    "processes": "whole commands, with cold and warm caches",
    "crossed": "crossed random effects against clmm, glmmTMB and bambi",
    "surveys": "weighted fits and replicate weights, against a plain fit",
    "scaling": "time and memory up to a million rows",
}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help="; ".join(f"{name}: {what}" for name, what in PARTS.items()))
    parser.add_argument("--repeats", type=int, default=3, help="runs of each peer; one that takes minutes runs once")
    parser.add_argument("--quick", action="store_true", help="leave out clmm on 20,000 rows, which takes minutes")
    parser.add_argument("--bambi", metavar="PYTHON", help="the interpreter of an environment with bambi and nutpie")
    parser.add_argument("--peers", metavar="PYTHON", help="the interpreter of one with the other Python peers")
    parser.add_argument("--rms", metavar="RSCRIPT", help="an Rscript that has rms 8")
    options = parser.parse_args()
    if strange := set(options.parts) - set(PARTS):
        parser.error(f"no part is called {strange.pop()!r}; choose from {', '.join(PARTS)}")
    print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores")
    wrong = False
    for name in options.parts or PARTS:
        part = import_module(f"benchmarks.{name}")
        print(f"\n| {' | '.join(part.COLUMNS)} |\n|{'---|' * len(part.COLUMNS)}")
        for job in part.jobs(options):
            try:
                for row in job():
                    wrong |= any("DIFFERS" in cell for cell in row)
                    print(f"| {' | '.join(row)} |", flush=True)
            except Skipped as reason:
                print(f"Skipped: {reason}", file=sys.stderr)
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
