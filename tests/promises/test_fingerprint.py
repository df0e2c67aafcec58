"""A new keyword must not make the checkpoints of older runs look like another run's."""

from support import case_model

from mle_reference.resampling.checkpoint import fingerprint


def test_a_keyword_at_its_default_leaves_the_fingerprint_as_it_is():
    """Identity, whether or not a model records that keyword."""
    model = case_model("hiv-aids")
    before = fingerprint(model)
    model.spec.options |= {"own_dispersion": False, "hurdle": None}
    assert fingerprint(model) == before
    model.spec.options["own_dispersion"] = True
    assert fingerprint(model) != before
