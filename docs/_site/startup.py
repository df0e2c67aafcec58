"""Runs before each page's examples. Tables print as in a wide terminal, and a doubtful result fails the build."""

import warnings

import pandas

import mle_reference

pandas.set_option("display.width", 120)
warnings.simplefilter("error", mle_reference.FitWarning)
