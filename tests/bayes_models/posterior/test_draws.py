"""Draws of derived quantities, and of a graph with a term of the user's own."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from eiv_cases import model_of, simulated
from gee_cases import respiratory
from numpy.testing import assert_allclose
from pymc.backends.arviz import find_constants
from support import case_model, table

import bayes_models as bm
import mle_reference as mle
from bayes_models.graphs import data as graph_data
from bayes_models.stack import groups_of, inference_data, uncompiled

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::mle_reference.FitWarning")]

WINE = table("wine").assign(kind=lambda d: np.resize(["b", "a", "c"], 72), n=6).set_axis(range(100, 172))
MODELS = {
    "ratings": lambda: mle.OrdinalMixed("rating ~ warm + kind + (1 | judge)", WINE),
    "count": lambda: mle.NegativeBinomial("rating ~ warm + kind", WINE, inflation="1", tau=0),
    "counts": lambda: case_model("hiv-aids"),
    "binomial": lambda: mle.Binomial("cbind(rating, n - rating) ~ warm + kind", WINE),
    "gee": respiratory,
    "eiv": lambda: model_of("error_var", simulated(40)),
    "york": lambda: mle.ErrorsInVariables("y ~ x", simulated(40), error_var={"x": 0.2, "y": 0.5}, scatter=False),
}


@pytest.fixture(autouse=True)
def without_a_compiler():
    with uncompiled():
        yield


@cache
def post_of(name):
    return bm.sample(MODELS[name](), 20, chains=2, tune=60, seed=1, progress=False)


@pytest.mark.parametrize(
    ("method", "arguments", "dims"),
    [
        ("predict", {"new": WINE.head(3)}, ("row", "rating")),
        ("means", {"factors": "kind", "by": "warm", "scale": "probability"}, ("warm", "kind", "rating")),
        ("pairwise", {"factor": "kind", "by": "warm", "scale": "odds_ratio"}, ("warm", "pair")),
        ("contrast", {"first": {"warm": 1}, "second": {"warm": 0}, "scale": "ratio"}, ("rating",)),
        ("marginal_effects", {"scale": "score"}, None),
        ("ratios", {}, ("coefficient",)),
        ("icc", {}, None),
    ],
)
def test_draws_are_what_the_table_summarises(method, arguments, dims):
    """Identity. They carry the result's doubts, and ArviZ takes them."""
    post = post_of("ratings")
    drawn = getattr(post, method)(**arguments, draws=True)
    found = getattr(post, method)(**arguments, **{"interval": True} if method == "predict" else {})
    assert drawn.dims == ("chain", "draw", *(dims or drawn.dims[2:])) and drawn.shape[:2] == (2, 20)
    assert_allclose(drawn.quantile(0.975, ["chain", "draw"]).to_numpy().ravel(), np.ravel(found["upper"]))
    assert any(note.startswith("The chains failed") for note in drawn.attrs["notes"])
    assert len(az.summary(drawn.to_dataset(), kind="stats")) == np.size(found["upper"])
    with pytest.raises(mle.InputError, match="needs a posterior"):
        getattr(post.fit, method)(**arguments, draws=True)


def test_draws_keep_their_labels_and_their_order():
    """Identity with the parameters' own draws."""
    post = post_of("ratings")
    slope = post.draws["kind[T.c]"].to_numpy().reshape(2, 20)
    assert_allclose(post.ratios(draws=True).sel(coefficient="kind[T.c]"), np.exp(slope))
    assert_allclose(post.pairwise("kind", draws=True).sel(pair="a vs c"), -slope)
    means = post.means("kind", draws=True)
    assert_allclose(means.sel(kind="c") - means.sel(kind="a"), slope)
    assert len(means.to_netcdf(engine="h5netcdf"))


def deterministics(post, graph):
    drawn = groups_of(post.idata)["posterior"]
    return drawn.assign(pm.compute_deterministics(drawn, var_names=["eta", "mu"], model=graph, progressbar=False))


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_graphs_mean_is_the_reference_engines_prediction(name):
    """Identity, draw by draw. Draws that hold the model's own predictor are not taken for an extension."""
    post = post_of(name)
    drawn = deterministics(post, bm.build(post.model))
    assert_allclose(drawn["mu"], post.predict(draws=True).to_numpy().reshape(drawn["mu"].shape), atol=1e-9)
    again = bm.Posterior.from_idata(post.model, inference_data({"posterior": drawn}))
    assert "added_term" not in [note.code for note in again.notes]


def test_the_predictor_of_ratings_is_that_of_the_paper():
    """Identity: x'β + z'b, without centring."""
    drawn = deterministics(post := post_of("ratings"), bm.build(post.model)).isel(chain=0, draw=0)
    dummies = {"warm": WINE["warm"], "kind[T.b]": WINE["kind"] == "b", "kind[T.c]": WINE["kind"] == "c"}
    effects = drawn["effect[judge]"].sel(judge=WINE["judge"].to_numpy()).to_numpy().ravel()
    assert_allclose(drawn["eta"], sum(float(drawn[name]) * x for name, x in dummies.items()) + effects)


def test_a_large_graph_names_its_mean_without_recording_it(monkeypatch):
    """Behaviour."""
    monkeypatch.setattr(graph_data, "_MOST_RECORDED", 10)
    graph = bm.build(MODELS["ratings"]())
    assert "mu" in graph and "mu" not in [each.name for each in graph.deterministics]
    assert_allclose(pm.draw(graph["mu"], random_seed=1).sum(axis=1), np.ones(72))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "formula"),
    [
        (mle.OrdinalMixed, "rating ~ warm + (1 | judge)"),
        (mle.PoissonInverseGaussian, "rating + n ~ warm"),
        (mle.Binomial, "cbind(rating, n - rating) ~ warm"),
        (lambda *given: mle.ErrorsInVariables(*given, error_var={"x": 0.1}), "rating ~ x"),
    ],
)
def test_a_term_enters_as_an_offset_would(make, formula):
    """Identity of the two graphs' likelihoods."""
    rng = np.random.default_rng(1)
    data, values = WINE.assign(x=rng.normal(size=72)), rng.normal(size=9)
    with pm.Model() as graph:
        bm.build(make(formula, data), "flat", term=pm.Flat("field", shape=9)[data["judge"].to_numpy() - 1])
    other = bm.build(make(f"{formula} + offset(o)", data.assign(o=values[data["judge"] - 1])), "flat")
    point = other.initial_point()
    assert graph.compile_logp()({**point, "field": values}) == pytest.approx(other.compile_logp()(point))


@pytest.mark.parametrize("way", ["term", "do"])
def test_an_extended_posterior_predicts_with_its_term_or_refuses(way, tmp_path):
    """Identity: a term of 1 multiplies the mean by e, also once the posterior is saved."""
    post = post_of("count")
    if way == "do":
        graph = pm.do(bm.build(post.model), {"data[offset[rating]]": np.ones(72)})
    else:
        with pm.Model() as graph:
            bm.build(post.model, term=np.ones(72))
            with pytest.raises(mle.InputError, match="fixed to the fitted rows"):
                bm.set_data(post.model, WINE)
    extended = bm.Posterior.from_idata(post.model, inference_data({"posterior": deterministics(post, graph)}))
    extended.save(tmp_path / "extended.nc")
    for each in (extended, bm.load(tmp_path / "extended.nc")):
        assert_allclose(each.predict(), np.e * post.predict())
        assert_allclose(each.ratios()["estimate"], post.ratios()["estimate"])
    refused = [lambda p: p.predict(WINE), lambda p: p.means("kind", scale="link"), lambda p: p.marginal_effects()]
    for call in (*refused, bm.Posterior.predictive, bm.Posterior.loo, bm.plots.rootogram, bm.plots.quantile_residuals):
        with pytest.raises(mle.InputError, match="term that you added"):
            call(extended)


def test_a_term_is_known_by_its_data_where_the_mean_was_not_kept():
    """Behaviour. The user's own mu, which the graph's gives way to, is not taken for the mean."""
    post = post_of("count")
    with pm.Model() as graph:
        bm.build(post.model, term=pm.Normal("mu") * np.ones(72))
    assert "mu_" in graph
    drawn = groups_of(post.idata)["posterior"]
    constants = xr.Dataset({name: values for name, values in find_constants(graph).items() if not np.ndim(values)})
    idata = inference_data({"posterior": drawn.assign(mu=drawn["rating[warm]"]), "constant_data": constants})
    with pytest.raises(mle.InputError, match="term that you added"):
        bm.Posterior.from_idata(post.model, idata).predict()


def test_a_term_that_cannot_enter_is_refused():
    """Behaviour."""
    ratings = MODELS["ratings"]()
    with pm.Model():
        foreign = pm.Normal("foreign", shape=72)
    for model, keywords, message in (
        (ratings, {"term": np.ones(9)}, "each of the 72 rows"),
        (ratings, {"term": foreign}, "must be declared in"),
        (ratings, {"term": np.ones(72), "integrated": True}, "integrated=False"),
        (respiratory(), {"term": np.ones(444)}, "no likelihood"),
    ):
        with pytest.raises(mle.InputError, match=message):
            bm.build(model, **keywords)
