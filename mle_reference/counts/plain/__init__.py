"""The model of Ghitany et al. (2012): one or more counts that share an inverse Gaussian factor, and nothing else.

It has a likelihood of its own for speed, and is the start of every other count model.
"""
