"""Bayes factors. A model's marginal likelihood is the integral of its graph's density over that of its prior's."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pymc as pm

from bayes_models.algebra import Tensor
from bayes_models.graphs.base import Graph, graph_of
from bayes_models.graphs.declare import Numbers, is_prior, value_of
from bayes_models.graphs.names import variable_name
from bayes_models.graphs.priors import Priors
from bayes_models.posterior.comparison import doubts_by_name, require_same_responses
from bayes_models.posterior.result import Posterior, require_one_table
from bayes_models.sampling.bridge import Integral, integral
from bayes_models.sampling.nuts import NutsSettings, run_nuts
from bayes_models.sampling.target import Target
from bayes_models.stack import double_precision, untraced
from bayes_models.tape import evaluate, prepare
from mle_reference.arrays import Array, Seed, generator, quiet
from mle_reference.errors import Doubt, InputError, Note, listing, warn_of
from mle_reference.progress import watched

_PRIOR_DRAWS = 40_000  # for the constant of a prior that is cut off or ordered
_MOST_ERROR = 0.2  # in the logarithm. Beyond it the proposal overlaps so little that the error is itself uncertain.


@dataclass(frozen=True, repr=False)
class BayesFactor:
    """How much more likely the data are under the first model than under the second.

    Attributes
    ----------
    log : float
        The factor's natural logarithm.
    mcse : float
        The Monte Carlo error of ``log``, which is about the relative error of `value`.
    log_marginals : tuple of float
        Each model's log marginal likelihood.
    notes : tuple of Note
    """

    log: float
    mcse: float
    log_marginals: tuple[float, float]
    notes: tuple[Note, ...]

    @property
    @quiet
    def value(self) -> float:
        """The factor. Above 1 it favours the first model."""
        return float(np.exp(self.log))

    def __repr__(self) -> str:
        head = f"Bayes factor for the first model: {self.value:.3g} (log {self.log:.3f}, mcse {self.mcse:.3f})."
        return " ".join([head, *self.notes])


@quiet
@watched("Integrating both models")
@untraced()
@double_precision()
def bayes_factor(larger: Posterior, smaller: Posterior, *, seed: Seed = None) -> BayesFactor:
    """Compare two models' marginal likelihoods, by bridge sampling.

    Parameters
    ----------
    larger, smaller : Posterior
        From `sample`, of the same responses. They need not be nested. Each parameter that only one of them has must
        have been given a prior in ``priors=``, since the factor depends wholly on that.
    seed : int or Generator, optional
        By default it follows from the sampler's.

    Returns
    -------
    BayesFactor
        With ``value``, its ``log``, and the ``mcse`` of that.

    Examples
    --------
    >>> import bayes_models as bm, mle_reference as mle
    >>> wine, how = mle.datasets.load("wine"), {"seed": 1, "progress": False}
    >>> larger = bm.sample(mle.OrdinalMixed("rating ~ warm + contact", wine), priors={"contact": "Normal(0, 1)"}, **how)
    >>> smaller = bm.sample(mle.OrdinalMixed("rating ~ warm", wine), **how)
    >>> round(bm.bayes_factor(larger, smaller).log)
    4
    """
    both = {"first": larger, "second": smaller}
    for which, posterior in both.items():
        _require_likelihood(which, posterior)
    require_same_responses([larger.model, smaller.model])
    notes = [
        *_on_priors(larger.priors, smaller.priors),
        *doubts_by_name({f"The {k} model": v for k, v in both.items()}),
    ]
    rng = generator(np.random.SeedSequence([2, *(p.settings["seed"] for p in both.values())]) if seed is None else seed)
    one, other = (_log_marginal(posterior, rng) for posterior in both.values())
    mcse = float(np.hypot(one.mcse, other.mcse))
    if not mcse <= _MOST_ERROR:
        finding = f"The Monte Carlo error of the log Bayes factor is {mcse:.2f}, and may be understated."
        notes.append(Doubt(finding, "bridge_imprecise", advice="Sample more ``draws``."))
    warn_of(notes)
    return BayesFactor(one.log - other.log, mcse, (one.log, other.log), tuple(notes))


def _require_likelihood(which: str, posterior: Posterior) -> None:
    if not isinstance(posterior, Posterior):
        raise InputError(f"bayes_factor takes two posteriors from bm.sample, not a {type(posterior).__name__}.")
    require_one_table(posterior, "A Bayes factor")
    spec = posterior.model.spec
    codes = {note.code for note in posterior.notes}
    if "sampler" in posterior.settings:
        raise InputError(f"The {which} model was sampled elsewhere, so its whole density is not known. Use bm.sample.")
    if not spec.units or "quasi_posterior" in codes:
        raise InputError(f"The {which} model has no likelihood, and so no Bayes factor. Use ``post.hypothesis``.")
    if spec.unmodelled:
        raise InputError(
            f"The {which} model's likelihood ignores its clusters or sampling weights, so a Bayes factor would "
            "overstate the evidence. Give the clusters a random intercept, or use ``post.hypothesis``."
        )
    if "posterior_widened" in codes:
        raise InputError(
            f"The {which} posterior is widened, and a Bayes factor needs the plain likelihood. If you trust that, "
            "sample with ``widen=False``."
        )
    if lost := [name for name, chosen in posterior.priors.items() if not chosen.known]:
        raise InputError(f"The prior of {listing(lost)} was saved by its name alone. Sample the {which} model again.")


def _on_priors(one: Priors, other: Priors) -> list[Note]:
    """Refuse a default prior for what is tested: the parameters of one model alone, or else the priors that differ."""
    one, other = ({name: chosen for name, chosen in each.items() if chosen.origin is None} for each in (one, other))
    shared = [name for name in one if name in other and (one[name].stated or other[name].stated)]
    differing = [name for name in shared if repr(one[name]) != repr(other[name])]
    own = [(name, chosen) for a, b in ((one, other), (other, one)) for name, chosen in a.items() if name not in b]
    tested = own or [(name, each[name]) for name in differing for each in (one, other)]
    if default := [name for name, chosen in tested if not chosen.stated]:
        raise InputError(
            f"A Bayes factor depends wholly on the priors of what is tested, and {listing(default)} had the default. "
            "That is wide so as not to sway an estimate, and a prior twice as wide about halves the factor. Sample "
            f"again with the sizes that you expect, as in ``priors={{{default[0]!r}: 'Normal(0, 0.5)'}}``."
        )
    notes = []
    if tested:
        text = listing((f"{name} ~ {chosen}" for name, chosen in tested), 12)
        notes.append(Note(f"It holds for the priors {text}.", "meaning", parameters=[name for name, _ in tested]))
    if own and differing:
        finding = f"The models give {listing(differing)} different priors, so the factor compares those too."
        notes.append(Doubt(finding, "priors_differ", advice="Give both the same.", parameters=differing))
    return notes


def _log_marginal(posterior: Posterior, rng: np.random.Generator) -> Integral:
    """From the integrated form, or where that is approximate or too large, from new draws of the sampled form."""
    graph = graph_of(posterior.model)
    priors, record = posterior.priors, posterior.record
    if record.with_latent.shape != record.shape:
        raise InputError("This model has too many latent variables for a Bayes factor. Use ``mle.lr_test``.")
    if graph.integrates_cheaply:
        model = graph.build(priors, graph.table(True), True)
        named = record.named()
        latent = set[str]()
    else:
        form = graph.for_sampling(priors, posterior.fit)
        model = form.model
        free = [variable.name for variable in form.model.free_RVs]
        latent = set(form.standardised)
        settings = NutsSettings(
            **{key: posterior.settings[key] for key in ("draws", "tune", "chains", "target_accept")}
        )
        run = run_nuts(Target(model, free, latent, form.start), settings, int(rng.integers(2**63)), lambda done: None)
        named = {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in zip(free, run.outputs, strict=True)}
    whole = _integral(graph, model, [*model.basic_RVs, *model.potentials], named, record.shape[0], rng, latent)
    constant = _prior_constant(graph, priors, rng)
    return Integral(whole.log - constant.log, float(np.hypot(whole.mcse, constant.mcse)))


def _prior_constant(graph: Graph, priors: Priors, rng: np.random.Generator) -> Integral:
    """The graph's prior is a product, which lacks its constant where thresholds must rise or correlations agree."""
    # The constant is the same at any value of a hyperparameter that only coefficients depend on.
    plain = {name: chosen for name, chosen in priors.items() if name in graph.names}
    for parameter in graph.spec.parameters:
        chosen = plain[parameter.name]
        if parents := {name: parent.typical for name, parent in chosen.parents.items()}:
            plain[parameter.name] = replace(chosen, given=chosen.distribution(parents), parents={})
            if parameter.kind in ("threshold", "correlation") or graph.spec.options.get("nominal"):
                raise InputError(
                    f"A Bayes factor takes no hyperprior for {parameter.name}, whose range depends on other parameters."
                )
    integrated = bool(graph.integrated_only)
    model = graph.build(plain, graph.table(integrated), integrated)
    terms = [term for term in (*model.free_RVs, *model.potentials) if is_prior(term)]
    if all(term in model.free_RVs and getattr(term.tag, "normalised", not term.ndim) for term in terms):
        return Integral(0.0, 0.0)
    named = dict(zip(graph.names, graph.prior_draws(plain, _PRIOR_DRAWS, rng).T, strict=True))
    return _integral(graph, model, terms, named, 1, rng)


def _integral(
    graph: Graph,
    model: pm.Model,
    terms: list[Tensor],
    named: Numbers,
    chains: int,
    rng: np.random.Generator,
    latent: Collection[str] = (),
) -> Integral:
    """Of some of a model's terms, over their free variables on the unconstrained scale, within `Graph.allowed`."""
    free = sorted((term for term in terms if term in model.free_RVs), key=lambda variable: variable.name in latent)
    values = {variable: np.asarray(value_of(variable, named)) for variable in free}

    def unconstrained(variable: Tensor) -> Tensor:
        transform = model.rvs_to_transforms[variable]
        return variable if transform is None else transform.forward(variable, *variable.owner.inputs)

    points = np.hstack([each.reshape(len(each), -1) for each in evaluate(list(map(unconstrained, free)), values)])
    parameters = model.replace_rvs_by_values([model[variable_name(name)] for name in graph.names])
    inputs = {model.rvs_to_values[variable]: own.shape[1:] for variable, own in values.items()}
    program = prepare(inputs, [], [model.logp(terms), *parameters])

    def logp(points: Array) -> Array:
        density, *params = program.outputs(points)
        inside = np.isfinite(density)
        inside[inside] = graph.allowed(np.column_stack(params)[inside])
        return np.where(inside, density, -np.inf)

    correlated = sum(own[0].size for variable, own in values.items() if variable.name not in latent)
    return integral(logp, points.reshape(chains, -1, points.shape[1]), correlated, rng)
