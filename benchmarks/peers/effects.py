"""python -P effects.py FILE FORMULA times whichever version of this library it imports, and prints JSON."""

import json
import sys
import time
import warnings

import pandas as pd

import mle_reference as mle

warnings.simplefilter("ignore", mle.FitWarning)  # five nodes do not quite settle
data, formula, found = pd.read_csv(sys.argv[1]), sys.argv[2], {}
for nodes in (1, "auto"):
    mle.OrdinalMixed("y ~ 1 + (1 | id)", data).fit(nodes=nodes)  # loads the kernels
    start = time.perf_counter()
    fit = mle.OrdinalMixed(formula, data).fit(nodes=nodes)
    found[nodes] = {"seconds": time.perf_counter() - start, "params": fit.params.tolist(), "bse": fit.bse.tolist()}
print(json.dumps(found))
