"""Evaluate a PyTensor graph and its gradient without compiling it.

Compiling a model costs 10 to 50 seconds, which is far more than sampling it. So a graph is traced into a flat list
of array instructions, and one numba kernel, compiled once and cached on disk, runs any such list forwards and then
backwards for the gradient. The tape knows arithmetic only, and nothing of any model.
"""

from bayes_models.tape.program import Program, PythonFunction, Tape, Whitening, evaluate, prepare, shapes_of
from bayes_models.tape.trace import fold

__all__ = ["Program", "PythonFunction", "Tape", "Whitening", "evaluate", "fold", "prepare", "shapes_of"]
