"""Compiling ahead of a fit."""

import mle_reference as mle
from mle_reference.latent import nodes, warming


def test_a_fit_uses_the_kernels_that_are_compiled_ahead():
    """Behaviour: another type of any argument would compile them again."""
    mle.OrdinalMixed("rating ~ warm + (1 | judge)", mle.datasets.load("wine")).fit().random_effects()
    warming.compile_sweep()
    assert {name: getattr(nodes, name).signatures for name in warming.SIGNATURES} == {
        name: [signature] for name, signature in warming.SIGNATURES.items()
    }
    assert warming.is_compiled()
