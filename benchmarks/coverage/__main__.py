"""The coverage table of docs/validation.md.

python -m benchmarks.coverage [WORDS ...] [--replicates N] [--workers N]
"""

import argparse
import pkgutil
from importlib import import_module
from pathlib import Path

from joblib import Parallel, delayed

from benchmarks.coverage.study import line


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("words", nargs="*", help="only the designs whose description or module has one of these")
    parser.add_argument("--replicates", type=int, default=1000)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    print("| design | intervals that hold the truth, % | true nulls rejected, % |\n|---|---|---|")
    with Parallel(options.workers) as parallel:
        for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
            if module.name in ("__main__", "study"):
                continue
            for study in import_module(f"benchmarks.coverage.{module.name}").STUDIES:
                if any(word in f"{module.name} {study.design}" for word in options.words or [""]):
                    scores = parallel(delayed(study.scores)(number) for number in range(options.replicates))
                    print(line(study.design, scores), flush=True)


if __name__ == "__main__":
    main()
