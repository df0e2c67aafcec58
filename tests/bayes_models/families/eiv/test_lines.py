"""The graphs of York's line, weighted Deming regression, shifted replicates and correlated errors."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from eiv_cases import model_of, simulated
from line_tables import BOTH, MODELS, assays, isochron
from numpy.testing import assert_allclose
from support import case_model, cases

import bayes_models as bm
import mle_reference as mle
from bayes_models.cli import main
from bayes_models.families.eiv import jackknife, lines
from bayes_models.families.eiv.plots import report_figures
from bayes_models.stack import PLAIN
from mle_reference.families.eiv.lines.points import Points
from mle_reference.numerics.covariance import Covariance

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def checked(fit, draws=0):
    return bm.crosscheck(fit.model, fit, draws=draws, chains=1, seed=1, progress=False)


def failing(check):
    return list(check.parts.index[check.parts["result"] == "disagree"])


def assert_close(check):
    compared = check.parts.dropna()
    assert {"estimates", "standard errors", "predictions", "built graph"} <= set(compared.index)
    assert (compared["result"] == "agree").all(), check.parts
    exact = compared.drop("intervals", errors="ignore")  # which both engines approximate
    assert (exact["gap"] < exact["limit"] / 10).all(), check.parts


@pytest.mark.parametrize("case", cases("method-comparison"))
def test_the_reference_cases_agree(case):
    """Identity between the engines."""
    assert_close(checked(case_model(case).fit(**case["fit"]), draws=20))


@pytest.mark.parametrize("cov", ["normal", *slow("robust", "jackknife")])
@pytest.mark.parametrize("name", MODELS)
def test_each_line_agrees_under_each_covariance(name, cov):
    """Identity between the engines."""
    assert_close(checked(MODELS[name]().fit(cov=cov), draws=20 * (cov == "normal")))


@pytest.mark.slow
@pytest.mark.parametrize("way", ["reliability", "instrument and reliability"])
def test_the_jackknife_follows_a_reliability_to_the_rows_that_are_left(way):
    """Identity between the engines."""
    assert_close(checked(model_of(way, simulated(40)).fit(cov="jackknife")))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["york", "weighted"])
def test_newton_steps_stand_in_for_the_rows_that_matter_least(name, monkeypatch):
    """Identity, to the order of 1/n."""
    monkeypatch.setattr(jackknife, "_MOST_ROWS", 1)
    model = MODELS[name]().with_data({"york": isochron, "weighted": assays}[name](300))
    assert checked(model.fit(cov="jackknife")).parts.loc["standard errors", "gap"] < 0.005


@pytest.mark.parametrize("name", ["york", "weighted"])
def test_planted_errors_are_found(name, monkeypatch):
    """Behaviour: an estimate, the jackknife, the adjusted points and the built graph."""
    fit = MODELS[name]().fit(cov="jackknife")
    found, right = fit.estimate, fit.estimate.covariance
    moved = replace(found, values=found.values + 0.012 * found.errors * (fit.params.index == "x"))
    assert "estimates" in failing(checked(type(fit)(fit.model, moved)))
    wider = replace(found, covariance=Covariance(1.015**2 * right.matrix, 1.015 * right.root, right.open))
    assert failing(checked(type(fit)(fit.model, wider))) == ["standard errors"]
    true, declare = Points.true_values, lines.declare_all
    monkeypatch.setattr(Points, "true_values", lambda self: (true(self)[0], 1.06 * true(self)[1]))
    monkeypatch.setattr(lines, "declare_all", lambda *given: (v := declare(*given)) | {"x": 1.01 * v["x"]})
    assert failing(checked(fit)) == ["random effects", "built graph"]


def test_a_known_response_has_the_posterior_of_weighted_least_squares():
    """Identity, within four Monte Carlo errors."""
    model = MODELS["known response"]()
    post, fit = bm.sample(model, priors=dict.fromkeys(model.param_names, "Normal(0, 1000)"), seed=1), model.fit()
    table = post.table()
    assert (np.abs(table["mean"] - fit.params) < 4 * table["mcse_mean"]).all()
    assert (np.abs(table["sd"] / fit.bse - 1) < 4 / np.sqrt(table["ess_tail"])).all()


@pytest.mark.parametrize("name", ["york", *slow("weighted", "correlated", "shifted")])
def test_the_draws_of_true_values_have_the_moments_that_their_parameters_give(name, tmp_path):
    """Identity: standardised by the reference engine they are standard normal, also after saving."""
    model = MODELS[name]()
    bm.sample(model, 100, chains=2, seed=1, progress=False).save(tmp_path / "posterior.nc")
    post = bm.load(tmp_path / "posterior.nc")
    mean, variance = np.moveaxis([model.spec.structure(row).true_values() for row in post.record.params], 1, 0)[..., 0]
    z = (post.record.named()["true[x]"] - mean) / np.sqrt(variance)
    assert np.abs(z.mean(axis=0)).max() < 4.5 / np.sqrt(len(z)) and abs(z.var() - 1) < 4 * np.sqrt(2 / z.size)
    assert any("no likelihood" in note for note in post.notes) == (name == "weighted")


@pytest.mark.parametrize("name", ["york", "shifted", *slow("weighted", "correlated", "logarithm")])
def test_new_rows_are_drawn_about_their_prediction(name):
    """Identity, within four Monte Carlo errors."""
    fit = MODELS[name]().fit(ddof=0)
    new = fit.model.data.head(6).drop(columns="y")
    with bm.build(fit.model) as graph:
        bm.set_data(fit.model, new)
    response = next(each for each in graph.observed_RVs if each.name == f"observed[{fit.spec.response.label}]")
    given = {graph[key]: value for key, value in fit.params.items()}
    given |= {each: graph.rvs_to_values[each].eval(mode=PLAIN) for each in graph.observed_RVs if each is not response}
    draws = pm.draw(pm.do(graph, given)[response.name], 400, random_seed=1, mode=PLAIN)
    assert (np.abs(draws.mean(axis=0) - fit.predict(new, x="measured")) < 4 * draws.std(axis=0) / 20).all()


def test_the_lowest_of_yorks_minima_is_found():
    """Identity between the engines, where a few precise points and many rough ones slope opposite ways."""
    x = np.linspace(-1, 1, 12)
    rough = pd.DataFrame({"x": x, "y": -x + 0.01 * np.cos(9 * x), "x_sd": 0.02, "y_sd": 0.5})
    table = pd.concat([rough, rough[::2].assign(y=3 * x[::2], x_sd=0.1, y_sd=0.02)], ignore_index=True)
    assert_close(checked(mle.ErrorsInVariables("y ~ x", table, error_sd=BOTH, scatter=False).fit()))


def test_the_plots_show_the_line_the_identity_the_differences_and_the_bars():
    """Identity."""
    fit, (x, y) = MODELS["weighted"]().fit(), assays().to_numpy().T
    identity, line = bm.plots.method_comparison(fit).axes[0].lines
    assert_allclose(*identity.get_data())
    assert_allclose(np.polyfit(*line.get_data(), 1), fit.params[["x", "Intercept"]])
    _, mean, low, high, _ = (each.get_ydata()[0] for each in bm.plots.method_differences(fit).axes[0].lines)
    shares = 200 * (y - x) / (x + y)
    assert_allclose([low, mean, high], shares.mean() + np.array([-1.96, 0, 1.96]) * shares.std(ddof=1), rtol=1e-3)
    york = case_model("pearson-york").fit()
    across, up = (np.array(bars.get_segments()) for bars in bm.plots.corrected_line(york).axes[0].collections[2:])
    assert_allclose(np.c_[np.ptp(across[..., 0], 1), np.ptp(up[..., 1], 1)], 2 * york.model.data[["x_sd", "y_sd"]])
    with pytest.raises(mle.InputError, match="compares two methods"):
        bm.plots.method_differences(MODELS["york"]().fit())
    counts = [len(list(report_figures(MODELS[name]().fit()))) for name in ("weighted", "york", "known response")]
    assert counts == [6, 4, 2]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("weighted", "--variance-ratio 2 --proportional --bias 10,50"),
        ("york", "--error-sd x=x_sd,y=y_sd --error-cor rho --no-scatter"),
        ("shifted", "--replicates x=a,b,c --replicate-shift"),
    ],
)
def test_the_command_line(name, flags, tmp_path, capsys):
    """Identity."""
    fit, path = MODELS[name]().fit(cov="jackknife"), str(tmp_path / "table.csv")
    fit.spec.source.to_csv(path, index=False)
    assert main(["fit", "eiv", path, fit.model.formula, *flags.split(), "--cov", "jackknife", "--json"]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["bse"] == pytest.approx(fit.bse.to_dict())
    if name == "weighted":
        assert [row["upper"] for row in record["bias"]["rows"]] == pytest.approx(list(fit.bias([10, 50])["upper"]))
