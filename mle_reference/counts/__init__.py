"""What the count models share, whatever their distribution: from the formulas to the documented analysis.

`statement`, `coding` and `arrays` describe a model, and `problem` puts its response together from `responses/`.
`plain/` is the paper's own model, with a fused likelihood and its three ways of searching.
"""
