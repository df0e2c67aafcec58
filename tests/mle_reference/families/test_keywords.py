"""Keywords that are misspelt or oddly typed, in every family."""

import numpy as np
import pytest

import mle_reference as mle

MODELS = {
    "OrdinalMixed": ("rating ~ warm", "wine", {}),
    "OrdinalGEE": ("rating ~ warm", "wine", {"groups": "judge"}),
    "PoissonInverseGaussian": ("hiv ~ 1", "hiv_aids", {}),
    "ErrorsInVariables": ("corn_yield ~ nitrogen", "corn", {"error_var": {"nitrogen": 57}}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_misspelt_keyword_gets_the_nearest(name):
    """Behaviour: the model and its fit both offer the valid name, and the error is still a TypeError."""
    formula, table, options = MODELS[name]
    family, data = getattr(mle, name), mle.datasets.load(table)
    with pytest.raises(mle.InputError, match="Did you mean 'reference'"):
        family(formula, data, refrence="last", **options)
    with pytest.raises(TypeError, match="read_table"):
        family(formula, data, missing=[-9], **options)
    with pytest.raises(mle.InputError, match="Did you mean 'maxiter'"):
        family(formula, data, **options).fit(max_iter=5)


def test_a_choice_may_come_from_an_array(tmp_path):
    """Identity: NumPy's text is text, in the fit and in its file."""
    wine, (link, cov) = mle.datasets.load("wine"), np.array(["probit", "opg"])
    mle.OrdinalMixed("rating ~ warm", wine, link=link).fit(cov=cov).save(tmp_path / "fit.json")
    expected = mle.OrdinalMixed("rating ~ warm", wine, link="probit").fit(cov="opg")
    assert str(mle.load(tmp_path / "fit.json").summary()) == str(expected.summary())
