"""The bundled example tables, with their credit."""

from importlib.resources import files

import pandas as pd

from mle_reference.errors import choose

__all__ = ["credit", "load", "names"]

_CREDITS = {
    "wine": "Bitterness of wine, rated from 1 to 5 by nine judges. Randall (1989).",
    "respiratory": "Status of 111 patients at four visits, in three ordered levels. Miller, Davis and Landis (1993).",
    "hiv_aids": "New cases in 2012 by district; the covariates are percentages of residents. "
    "Health profiles of Trenggalek and Ponorogo, as printed by Wijaya (2017).",
    "seeds": "Germination of two kinds of Orobanche seed in two root extracts, on 21 plates. Crowder (1978), as in "
    "the examples of BUGS.",
    "corn": "Corn yield and soil nitrogen at 11 sites; the error variance of nitrogen is 57. Fuller (1987).",
    "pearson_york": "Ten points with errors on both axes, the usual test of a fitted line. Pearson (1901), with the "
    "weights of York (1966) as standard deviations.",
    "poverty_simulated": "Simulated, not real: poverty in three ordered levels for 128 sub-districts in 9 districts "
    "in 3 provinces, in the shape of the study by Widyaningsih, Saefuddin, Notodiputro and Wigena (2012).",
}


def names() -> list[str]:
    """List the bundled tables.

    Returns
    -------
    list of str
        The names that `load` takes.
    """
    return list(_CREDITS)


def credit(name: str) -> str:
    """Say what a table holds and who collected it.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    str
    """
    choose("bundled table", name, names())
    return _CREDITS[name]


def load(name: str) -> pd.DataFrame:
    """Load a bundled table.

    Parameters
    ----------
    name : str
        One of `names`.

    Returns
    -------
    DataFrame
        A fresh copy, with its credit in ``attrs["credit"]``.

    Examples
    --------
    >>> import mle_reference as mle
    >>> len(mle.datasets.load("wine"))
    72
    """
    text = credit(name)
    with (files(__name__) / f"{name}.csv").open("rb") as file:
        table = pd.read_csv(file)
    table.attrs["credit"] = text
    return table
