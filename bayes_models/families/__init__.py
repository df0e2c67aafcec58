"""The Bayesian side of each family, in a folder named by its key in `mle_reference.families.FAMILIES`.

- ``options.py``: ``FAMILY``, its options on the command line. It must import nothing heavy.
- ``plots.py``: the family's plots, and ``report_figures`` for the report

Ratings and counts need no more, as they have the graph of `graphs.regression`. A family with its own estimator adds:

- ``graph.py``: the model of the paper in PyMC, and the class ``<Key>Graph`` that `graphs.base.graph_of` looks up
- ``priors.py``: the default priors
- ``integrated.py``: the likelihood with the latent variables integrated out, whose mode is the estimate
- ``sampled.py``: the same posterior in the coordinates that sample best

Only ``plots.py`` may call `mle_reference`. The rest read a model's frozen arrays, and share no formula with it.
"""
