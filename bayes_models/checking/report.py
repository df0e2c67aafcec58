"""A cross-check as one HTML file that needs no network and runs no script."""

import base64
import platform
from collections.abc import Iterator
from importlib import import_module, metadata
from importlib.resources import files
from io import BytesIO
from typing import Any

import jinja2
from markupsafe import Markup

from bayes_models.checking.scope import NOT_COMPARED, SHARED
from bayes_models.plots.results import Checked, Result
from mle_reference.errors import InputError, muted
from mle_reference.files import PathLike, write_text
from mle_reference.results import meanings
from mle_reference.results.fit import Fit
from mle_reference.results.summary import Section, section_html

_PACKAGES = ("bayes-models", "pymc", "pytensor", "nutpie", "arviz", "numpy", "scipy", "pandas", "numba", "formulaic")


def write_report(check: Checked, sections: list[Section], path: PathLike, labels: bool) -> None:
    """See `CrossCheck.report`."""
    source = (files("bayes_models.checking") / "report.html.jinja").read_text(encoding="utf-8")
    template = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined).from_string(source)
    posterior, omitted = check.posterior, list[str]()
    with muted():  # the page has the same doubts in its notes
        figures = [(caption, *_picture(figure)) for caption, figure in _figures(check, omitted, labels)]
        results = _results(check.fit)
    comparison = [section for section in sections if section.heading != "Priors"]
    page = template.render(
        check=check,
        formula=check.model.spec.formula_text,
        # section_html escapes all that it is given.
        comparison=[Markup(section_html(section)) for section in comparison],
        results=[Markup(section_html(section)) for section in results],
        scope=(SHARED, NOT_COMPARED),
        figures=figures,
        omitted=omitted,
        priors={name: text for section in sections if section.heading == "Priors" for name, text in section.facts},
        seed=posterior.settings["seed"] if posterior else "none, as nothing was sampled",
        options={
            name: value for name, value in (check.model.options | dict(check.fit.options)).items() if value is not None
        },
        versions={"Python": platform.python_version(), **{name: _version(name) for name in _PACKAGES}},
    )
    write_text(path, page)


def _results(fit: Fit) -> list[Section]:
    """The ratios, where the model has some, and then the summary's tables."""
    tables = [section for section in fit.summary().sections[1:] if section.heading != "Notes"]
    if fit.spec.ratio_name is None or (ratios := fit.ratios()).empty:
        return tables
    name = fit.spec.ratio_name.capitalize()
    shown = ratios[["estimate", "lower", "upper", "p"]].rename_axis(None)
    shown.loc[shown.index.isin(list(fit.status))] = float("nan")  # no finite estimate exists
    first = Section(f"{name}s, with 95% intervals", table=shown, sentences=meanings.of_ratios(fit.spec))
    return [first, *(section for section in tables if not section.heading.startswith(name))]


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "run from its source"


def _figures(check: Checked, omitted: list[str], labels: bool) -> Iterator[tuple[str, Any]]:
    from bayes_models.plots import common  # only a report needs the time that this takes
    from bayes_models.plots.predictive import predictive_check

    def predictive(result: Result) -> Iterator[tuple[str, Any]]:
        draws = 200 if check.model.nobs < 20_000 else 40
        for response in check.model.spec.outcomes[:4]:
            caption = f"The observed {response} against simulated studies."
            yield caption, predictive_check(result, response, draws=draws)

    family = import_module(f"bayes_models.families.{check.model.family}.plots")
    own = check.posterior if check.posterior is not None and check.posterior.fit is not None else check.fit
    for figures in (common.report_figures(check), predictive(check), family.report_figures(own, labels)):
        try:
            yield from figures
        except InputError as error:
            omitted.append(f"A plot is left out. {error}")


def _picture(figure: Any) -> tuple[str, int]:
    """The PNG in base 64, and its width on a page."""
    buffer = BytesIO()
    figure.savefig(buffer, format="png", dpi=130, metadata={"Software": None})
    return base64.b64encode(buffer.getvalue()).decode(), round(100 * figure.get_figwidth())
