"""Behaviour of other libraries that they do not promise. A failure here names the one module to mend."""

import contextlib
import inspect
import subprocess
import sys

import numba
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from nutpie import compiled_pyfunc

from bayes_models.graphs.priors import ARGUMENTS, prior
from bayes_models.sampling import nuts
from bayes_models.sampling.nuts import NutsSettings, run_nuts
from bayes_models.sampling.target import Target
from bayes_models.stack import distribution_name
from bayes_models.tape import Tape, fold
from mle_reference.compiled import UNCOUNTED

pytestmark = pytest.mark.sampling


@pytest.mark.parametrize("on_tape", [True, False])
def test_nutpie_takes_a_c_or_a_python_function_and_gives_its_raw_trace(on_tape, monkeypatch):
    changed = "nutpie has changed: mend bayes_models/sampling/nuts.py"
    taken = list(inspect.signature(compiled_pyfunc.from_pyfunc).parameters)
    expected = ["ndim", "make_logp_fn", "make_expand_fn", "expanded_dtypes", "expanded_shapes", "expanded_names"]
    assert taken[:6] == expected and "make_initial_point_fn" in taken, changed
    assert {"return_raw_trace", "blocking"} <= set(inspect.signature(nutpie.sample).parameters), changed

    with pm.Model() as model:
        pm.Normal("x", 3, 2)
    if not on_tape:
        monkeypatch.setattr(nuts, "_on_tape", nuts._in_python)
    counts = []
    run = run_nuts(Target(model, ["x"]), NutsSettings(30, 50, 3, 0.8), 1, counts.append)
    assert {values.shape for values in (*run.outputs, *run.statistics.values())} == {(3, 30)}, changed
    assert counts[-1] == 3 * 80 and len(np.unique(run.outputs[0].sum(axis=1))) == 3, changed
    # Each draw must lie beside its own statistics.
    density = -(((run.outputs[0] - 3) / 2) ** 2) / 2
    assert np.ptp(run.statistics["lp"] - density) < 1e-9, changed


def test_numba_can_leave_out_its_runtime():
    """Without it no new array can be returned, which shows that the option still acts."""
    changed = "numba has changed: mend UNCOUNTED in mle_reference/compiled.py"
    assert numba.njit(**UNCOUNTED)(lambda values: values[1])(np.arange(2.0)) == 1, changed
    with contextlib.suppress(numba.TypingError):
        numba.njit(**UNCOUNTED)(lambda size: np.empty(size))(2)
        pytest.fail(changed)


def test_a_cached_kernel_loads_without_numbas_compiler():
    changed = "numba's cache has changed: mend _Cache in mle_reference/compiled.py"
    program = """
import sys, mle_reference as mle
wine = mle.datasets.load("wine").eval("bottle = 2 * warm + contact")
print([mle.OrdinalMixed(f"rating ~ 1 + (1 | judge){more}", wine).fit().llf for more in ("", "+ (1 | bottle)")])
print("numba.np.arraymath" in sys.modules)
"""
    first, second = (subprocess.check_output([sys.executable, "-c", program], text=True).splitlines() for _ in range(2))
    assert second == [first[0], "False"], changed


def test_pytensor_runs_one_operation_by_its_thunk():
    value = fold(pt.sort(pt.constant(np.array([2.0, 1.0]))) + pt.arange(2))
    assert value.tolist() == [1, 3], "PyTensor's thunks have changed: mend _perform in bayes_models/tape/trace.py"


def test_a_failed_check_of_a_parameter_is_still_known_by_its_class():
    """The other operations that the tape knows by name are in tape/test_tape.py, where an unknown one is named."""
    sd = pt.dscalar()
    (density,) = Tape({sd: ()}, [], [pm.logp(pm.Normal.dist(0, sd), 1.0)]).outputs(np.array([[-1.0]]))
    assert density[0] == -np.inf, "PyMC's CheckParameterValue has changed: mend bayes_models/tape/trace.py"


@pytest.mark.parametrize("family", [family for family in ARGUMENTS if family != "Flat"])
def test_a_distribution_is_known_by_its_class(family):
    variable = prior(family, *range(1, 1 + len(ARGUMENTS[family]))).distribution()
    assert distribution_name(variable) == family, "PyMC's classes have changed: mend bayes_models/stack.py"
    assert variable.owner.op.ndim_supp == 0, "PyMC's operations have changed: mend bayes_models/graphs/given.py"
