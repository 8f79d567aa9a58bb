"""What each release offered. It may gain names and optional parameters, and lose nothing."""

import inspect
import operator
import shutil
from collections.abc import Mapping
from pathlib import Path

import pytest

import gmis_jax as gm
from gmis_jax._cli.command import _parser
from gmis_jax._diagnostics.catalogue import CATALOGUE
from tests.fixtures import write as fixtures
from tests.helpers import run


def released_sample(
    prior,
    likelihood,
    *,
    method=None,
    draws=20_000,
    chains=None,
    seed=0,
    max_evaluations=None,
    keep=None,
    checkpoint=None,
    progress=True,
    batch_size=None,
): ...


def released_mixture_is(
    components=None,
    fit="kmeans",
    refit_every=1000,
    adapt_draws=50_000,
    temperatures=None,
    informed_modes=None,
    threshold=None,
    proposal=None,
): ...


SIGNATURES = {
    "sample": released_sample,
    "map_estimate": lambda prior, likelihood, *, starts=16, steps=300, seed=0: ...,
    "load": lambda path: ...,
    "Auto": lambda proposal=None: ...,
    "MixtureIS": released_mixture_is,
    "PCN": lambda beta=None, warmup_steps=1000: ...,
    "PriorIS": lambda: ...,
    "BlackBox": lambda fn, workers=1, executor=None, vectorized=False, timeout=None: ...,
    "UMBridge": lambda url, name, config=None, workers=8, timeout=600.0, retries=3: ...,
    "GaussianLikelihood": lambda forward, data, noise_std=None, noise_cov=None: ...,
    "MixtureLikelihood": lambda likelihoods, weights: ...,
    "GaussianPrior.from_kernel": lambda kernel, points, mean=0, weights=None: ...,
    "GaussianPrior.on_grid": lambda kernel, axes, mean=0: ...,
    "GaussianPrior.from_eigenpairs": lambda eigenvalues, eigenvectors, mean=0, points=None: ...,
    "GaussianPrior.from_covariance": lambda covariance, mean=0: ...,
    "GaussianPrior.independent": lambda mean, std: ...,
    "GaussianPrior.sample": lambda self, draws, seed=0: ...,
    "GaussianPrior.field": lambda self, coefficients: ...,
    "Result.autocorrelation": lambda self, max_lag=100, of=None: ...,
    "Result.clusters": lambda self, count=None: ...,
    "Result.ess": lambda self: ...,
    "Result.mean": lambda self: ...,
    "Result.rhat": lambda self: ...,
    "Result.save": lambda self, path: ...,
    "Result.std": lambda self: ...,
    "Result.summary": lambda self: ...,
    "Result.to_arviz": lambda self: ...,
    "kernels.Exponential": lambda length, variance=1.0: ...,
    "kernels.SquaredExponential": lambda length, variance=1.0: ...,
    "kernels.Matern": lambda nu, length, variance=1.0: ...,
    "plot.acceptance": lambda result, ax=None: ...,
    "plot.autocorrelation": lambda result, ax=None, *, max_lag=50: ...,
    "plot.draws": lambda result, ax=None, *, count=100, name=None: ...,
    "plot.ess": lambda result, ax=None, *, name=None: ...,
    "plot.mean_map": lambda result, ax=None, *, name=None: ...,
    "plot.overview": lambda result, ax=None, *, truth=None, name=None: ...,
    "plot.posterior": lambda result, ax=None, *, truth=None, level=0.9, name=None: ...,
    "plot.predictions": lambda result, ax=None, *, x=None, count=50, likelihood=None: ...,
    "plot.spectrum": lambda result, ax=None: ...,
    "plot.std_map": lambda result, ax=None, *, name=None: ...,
    "plot.temperature": lambda result, ax=None: ...,
    "plot.trace": lambda result, ax=None: ...,
    "problems.Problem": lambda prior, likelihood, points, truth=None, data=None: ...,
    "problems.bimodal": lambda n=100, amplitude=1: ...,
    "problems.darcy": lambda n=24: ...,
    "problems.heat": lambda n=100, strong=False: ...,
    "problems.ode": lambda n=100: ...,
}


def second_sample(
    prior,
    likelihood,
    *,
    method=None,
    draws=20_000,
    chains=None,
    seed=0,
    max_evaluations=None,
    keep=None,
    checkpoint=None,
    progress=True,
    batch_size=None,
    target_ess=None,
): ...


def second_black_box(
    fn, workers=1, executor=None, vectorized=False, timeout=None, vjp=None, folder=None
): ...


# What the second release added or widened.
SECOND_SIGNATURES = {
    "sample": second_sample,
    "Auto": lambda proposal=None, derivatives=None: ...,
    "BlackBox": second_black_box,
    "JointLikelihood": lambda likelihoods: ...,
    "PoissonLikelihood": lambda forward, counts: ...,
    "StudentTLikelihood": lambda forward, data, scale, df=4: ...,
    "GaussianPrior.from_precision": lambda precision, mean=0, points=None: ...,
    "GaussianPrior.transform": lambda self, fn: ...,
    "kernels.Exponential": lambda length, variance=1.0, angle=0.0: ...,
    "kernels.SquaredExponential": lambda length, variance=1.0, angle=0.0: ...,
    "kernels.Matern": lambda nu, length, variance=1.0, angle=0.0: ...,
    "plot.predictions": (
        lambda result, ax=None, *, x=None, count=50, likelihood=None, name=None: ...
    ),
    "problems.sounding": lambda table, n=100: ...,
}


def third_sample(
    prior,
    likelihood,
    *,
    method=None,
    draws=20_000,
    chains=None,
    seed=0,
    max_evaluations=None,
    keep=None,
    checkpoint=None,
    progress=True,
    batch_size=None,
    target_ess=None,
    max_seconds=None,
): ...


def third_black_box(
    fn,
    workers=1,
    executor=None,
    vectorized=False,
    timeout=None,
    vjp=None,
    folder=None,
    jacobian=None,
    archive=None,
): ...


# What the third release added or widened.
THIRD_SIGNATURES = {
    "sample": third_sample,
    "sample_each": lambda prior, likelihoods, *, folder=None, workers=1, executor=None, **options: (
        ...
    ),
    "Auto": lambda proposal=None, derivatives=None, exact=None, starts=None: ...,
    "BlackBox": third_black_box,
    "BlackBox.add_solves": lambda self, fields, outputs: ...,
    "UMBridge": lambda url, name, config=None, workers=8, timeout=600.0, retries=3, archive=None: (
        ...
    ),
    "UMBridge.add_solves": lambda self, fields, outputs: ...,
    "plot.mean_map": lambda result, ax=None, *, name=None, cells=None: ...,
    "plot.std_map": lambda result, ax=None, *, name=None, cells=None: ...,
    "plot.overview": lambda result, ax=None, *, truth=None, name=None, cells=None: ...,
    "plot.pairs": lambda result, names=None: ...,
    "plot.section": lambda results, positions=None, ax=None, *, name=None, statistic="mean": ...,
}
EVERY_SIGNATURE = [*SIGNATURES.items(), *SECOND_SIGNATURES.items(), *THIRD_SIGNATURES.items()]
WARNING_CODES = (
    "interrupted budget_ended tempering_unfinished warm_up_unfinished unfitted_peak "
    "searches_disagree low_ess high_rhat uncertain_spread heavy_tailed_weights "
    "unreliable_evidence failed_on_prior many_failures branch_failed branch_never_finite "
    "model_raised rounding low_precision poor_fit approximate_prior wrong_adjoint "
    "checkpoint_not_written time_ended inaccurate_emulator search_unfinished more_modes_likely "
    "rough_derivative extras_dropped survey_needs_a_look archive_not_written"
)
RESULT_MEMBERS = (
    "warnings complete draws modes branch_probabilities log_evidence log_evidence_error "
    "acceptance_rate pareto_k thinning method num_evaluations num_failed onsager_machlup "
    "sample_stats history proposal hyperparameters num_derivatives extras predictions "
    "approximation_error"
)


def breaks(released, present):
    """The parameters through which a call of `released` could go wrong with `present`."""
    old, new = (inspect.signature(function).parameters for function in (released, present))

    def contract(parameters, name):
        one = parameters[name]
        position = None if one.kind is one.KEYWORD_ONLY else list(parameters).index(name)
        # None stands for the 20,000 draws that were the default.
        default = 20_000 if name == "draws" and one.default is None else one.default
        return position, one.kind, default

    changed = [n for n in old if n not in new or contract(old, n) != contract(new, n)]
    required = [
        name
        for name, one in new.items()
        if one.default is one.empty and one.kind not in (one.VAR_POSITIONAL, one.VAR_KEYWORD)
    ]
    return changed + [name for name in required if name not in old]


def missing(owner, names):
    return [name for name in names.split() if not hasattr(owner, name)]


@pytest.mark.parametrize(("name", "released"), EVERY_SIGNATURE)
def test_a_callable_keeps_its_name_and_parameters(name, released):
    first, _, rest = name.partition(".")
    assert first in gm.__all__
    if inspect.ismodule(getattr(gm, first)):
        assert rest in getattr(gm, first).__all__
    assert breaks(released, operator.attrgetter(name)(gm)) == []


@pytest.mark.parametrize(
    ("present", "broken"),
    [
        (lambda a, b=1, new=0, *, other=0, c=2: ..., []),
        (lambda a, *, c=2: ..., ["b"]),
        (lambda a, renamed=1, *, c=2: ..., ["b"]),
        (lambda a, new=0, b=1, *, c=2: ..., ["b"]),
        (lambda a, b=5, *, c=2: ..., ["b"]),
        (lambda a, *, b=1, c=2: ..., ["b"]),
        (lambda a, b=1, *, c=2, new: ..., ["new"]),
    ],
)
def test_the_comparison_allows_only_additions(present, broken):
    assert breaks(lambda a, b=1, *, c=2: ..., present) == broken


def test_the_exceptions_keep_their_bases():
    assert {"ModelError", "SamplingWarning"} <= set(gm.__all__)
    assert issubclass(gm.ModelError, RuntimeError)
    assert issubclass(gm.SamplingWarning, UserWarning)


def test_the_objects_keep_their_members():
    prior = gm.GaussianPrior.independent([0, 0], 1)
    likelihood = gm.GaussianLikelihood(lambda u: u, [0, 0], 3)
    result = gm.sample(prior, likelihood, method=gm.PriorIS(), draws=2000, progress=False)
    best = gm.map_estimate(prior, likelihood, starts=1, steps=5)
    assert not missing(prior, "mean shape points eigenvalues")
    assert not missing(likelihood, "forward data")
    assert not missing(gm.problems.bimodal(4), "prior likelihood points truth data")
    assert not missing(result, RESULT_MEMBERS)
    assert {"phase", "evaluations", "temperature", "acceptance"} <= set(result.history)
    assert {"log_likelihood", "onsager_machlup", "accepted", "mode"} <= set(result.sample_stats)
    assert not missing(best, "field hyperparameters")
    assert not missing(prior.transform(abs), "shape points eigenvalues sample field transform")
    assert not missing(result.modes[0], "weight_error")
    assert not missing(gm.ModelError(), "result")
    short = run(prior, likelihood, method=gm.PriorIS(), draws=8)
    assert not missing(short.warnings[0], "code message remedy")
    # Users unpack these, so their length is released too.
    weight, mean = result.modes[0]
    assert weight is result.modes[0].weight
    assert mean is result.modes[0].mean
    assert list(map(id, best)) == [id(best.fields), id(best.values), id(best.converged)]


def test_a_survey_keeps_its_members(tmp_path):
    survey = fixtures.surveyed(shutil.copytree(fixtures.FOLDER / "v3/survey", tmp_path / "survey"))
    assert isinstance(survey, Mapping)
    assert not missing(survey, "errors summary to_xarray")
    variables = "u_mean u_std u_quantiles total_mean log_evidence approximation_error misfit"
    assert {*variables.split(), "num_evaluations", "warnings"} <= set(survey.to_xarray())


@pytest.mark.parametrize("problem", ["ode", "bimodal", "heat"])
def test_the_command_keeps_its_flags_and_defaults(problem):
    def parsed(flags):
        arguments = _parser().parse_args(["run", problem, *flags.split()])
        return operator.attrgetter("method", "mesh", "draws", "seed", "out")(arguments)

    assert parsed("") == ("auto", 100, 20_000, 0, Path())
    for method in ("auto", "mixture", "gaussian", "pcn", "prior"):
        flags = f"--method {method} --mesh 5 --draws 6 --seed 7 --out there"
        assert parsed(flags) == (method, 5, 6, 7, Path("there"))


def test_the_command_keeps_the_second_releases_tasks():
    sounding = _parser().parse_args(["run", "sounding", "--data", "table", "--mesh", "30"])
    assert (Path(sounding.data), sounding.mesh) == (Path("table"), 30)
    devices = _parser().parse_args("devices --problems ode bimodal heat darcy --draws 6".split())  # noqa: SIM905
    assert (devices.problems, devices.draws) == (["ode", "bimodal", "heat", "darcy"], 6)


def test_the_warnings_keep_their_codes():
    assert set(WARNING_CODES.split()) <= set(CATALOGUE)


def test_the_command_prints_its_version(capsys):
    with pytest.raises(SystemExit, match="0"):
        _parser().parse_args(["--version"])
    assert capsys.readouterr().out.strip() == gm.__version__
