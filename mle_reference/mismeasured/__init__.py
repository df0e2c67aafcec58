"""Mismeasured covariates for any response, by the structural likelihood (Carroll and others 2006).

The true values u are normal about a regression on the exact covariates, and are read as x = u + d. Given a row's
readings, u'β is x'β + c plus a normal effect of variance v. So the model is the *naive* one, which takes the readings
as true, with each row's predictor moved by c and blurred by v, times the density of the readings.

- `truth` gives c, v and that density, with their derivatives.
- `blur` integrates a row over its effect, and `integral` the clusters over theirs.
- `problem` sets the coordinates, and `estimate` searches.
- A family adds a `part.Part`, and subclasses `spec.Mismeasured` and `result.MismeasuredFit`, in its `mismeasured.py`.
"""
