"""Compiling ahead of a fit."""

import mle_reference as mle
from mle_reference.latent import nodes, warming


def test_a_fit_uses_the_kernels_that_were_compiled_ahead():
    """Behaviour: another type of any argument would compile them again."""
    warming.compile_sweep()
    kernels = nodes.place, nodes.accumulate, nodes.complete, nodes.weigh, nodes.summarise, nodes.average
    assert warming.is_compiled() and [len(each.signatures) for each in kernels] == [1] * 6
    mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine")).fit().random_effects()
    assert [len(each.signatures) for each in kernels] == [1] * 6
