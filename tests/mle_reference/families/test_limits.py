"""Each limit refuses before it allocates: a child process tries them all with 1 GB of address space to spare."""

import json
import os
import subprocess
import sys

import pytest

CHILD = """
import json, resource, sys, warnings
import numpy as np, pandas as pd
import bayes_models as bm, mle_reference as mle

warnings.simplefilter("ignore")
rng, n = np.random.default_rng(0), 40_000
d = pd.DataFrame(rng.normal(size=(n, 12)), columns=[f"x{j}" for j in range(12)])
d = d.assign(y=rng.integers(0, 3, n), row=np.arange(n), id=np.arange(n) // 2)
d = d.assign(big=np.arange(n) // 5000, t=np.arange(n) % 5000)
d["name"] = "p" + d["id"].astype(str)
slopes = lambda count: "y ~ x0 + (1 + " + " + ".join(f"x{j}" for j in range(count)) + " | big)"
bm.sample, bm.find_mode, mle.OrdinalMixed("y ~ x0 + (1 | id)", d.head(200)).fit(), mle.OrdinalGEE
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
said = {}
for name, code in json.loads(sys.argv[1]).items():
    try:
        said[name] = repr(eval(code))
    except (mle.InputError, MemoryError) as error:
        said[name] = f"{type(error).__name__}: {error}"
print(json.dumps(said))
"""
LIMITS = {
    "categories": ("mle.OrdinalMixed('row ~ x0 + (1 | big)', d).fit()", "Round it"),
    "random effects": ("mle.OrdinalMixed(slopes(12), d).fit()", "random effects"),
    "grid points": ("mle.OrdinalMixed(slopes(5), d).fit(nodes=30)", "nodes"),
    "the graph's grid": ("bm.find_mode(mle.OrdinalMixed(slopes(8), d))", "fewer random effects"),
    "an id as a factor, ordinal": ("mle.OrdinalMixed('y ~ name', d)", "use it as the grouping"),
    "an id as a factor, gee": ("mle.OrdinalGEE('y ~ C(id)', d, groups='big')", "use it as the grouping"),
    "an id as a factor, pig": ("mle.PoissonInverseGaussian('y ~ name', d)", "use it as the grouping"),
    "an id as a factor, eiv": ("mle.ErrorsInVariables('x1 ~ x0 + name', d, reliability={'x0': 0.9})", "grouping"),
    "unstructured": (
        "mle.OrdinalGEE('y ~ x0', d, groups='big', time='t', correlation='unstructured').fit()",
        "exchangeable",
    ),
    "draws of a check": ("bm.crosscheck(mle.OrdinalMixed('y ~ x0 + (1 | id)', d), draws=10**8)", "fewer draws"),
    "draws": ("bm.sample(mle.OrdinalMixed('y ~ x0 + (1 | id)', d), 10**8, progress=False)", "fewer draws"),
}

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")]


@pytest.fixture(scope="module")
def said():
    tries = {name: code for name, (code, _) in LIMITS.items()}
    tries["exchangeable"] = "mle.OrdinalGEE('y ~ x0', d, groups='big').fit().converged"
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MALLOC_ARENA_MAX": "1"}
    done = subprocess.run(
        [sys.executable, "-c", CHILD, json.dumps(tries)], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_each_limit_refuses_and_says_what_to_do(said):
    for name, (_, remedy) in LIMITS.items():
        assert said[name].startswith("InputError"), (name, said[name])
        assert remedy in said[name], (name, said[name])
    assert said["exchangeable"] == "True"
