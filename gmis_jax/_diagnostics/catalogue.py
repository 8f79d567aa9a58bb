"""Every warning that a run can give. A code never changes, so programs may rely on it."""

from typing import Any, Self

_MORE_EVALUATIONS = "Raise `max_evaluations`."
_MORE_DRAWS = "Raise `draws`."
_FAILURES = (
    "If such fields are possible, make the solver more robust. If not, say so: return −inf as the "
    "log-likelihood, or inf for every prediction."
)

# code: (message, remedy). causes.py fits the remedies for a lack of solves or draws to each run.
CATALOGUE = {
    "interrupted": (
        "The run is incomplete: it was interrupted after {progress}.",
        "If it had a `checkpoint`, the same call resumes it.",
    ),
    "budget_ended": (
        "The run is incomplete: the budget of {budget:,.0f} evaluations ended after {drawn:,} of "
        "the {wanted:,} draws that it needed.",
        _MORE_EVALUATIONS,
    ),
    "time_ended": (
        "The limit of {seconds:,g} seconds left time for only {solves:,} evaluations, too few for "
        "the result that was asked for.",
        "Raise `max_seconds`. If the run had a `checkpoint`, the same call goes on from it.",
    ),
    "memory_ended": (
        "The run is incomplete: the memory had room for only {drawn:,} of the {wanted:,} draws "
        "that it needed.",
        "Ask for fewer, or store less of each with `keep`.",
    ),
    "inaccurate_emulator": ("The approximate draws are not to be trusted: {reason}.", "{remedy}"),
    "tempering_unfinished": (
        "Warm-up ran out of evaluations while the data still had only {reached:.2g} of their "
        "full weight. The draws may be far from the posterior, so do not use them.",
        _MORE_EVALUATIONS,
    ),
    "warm_up_unfinished": (
        "The budget ended warm-up before it had finished, so the chains may not have reached the "
        "posterior. Do not use the draws.",
        _MORE_EVALUATIONS,
    ),
    "search_unfinished": (
        "The budget ended the search for modes early, so a mode may be missing.",
        _MORE_EVALUATIONS,
    ),
    "unfitted_peak": (
        "Warm-up found a separate peak of the likelihood but could not fit it, so a mode may be "
        "missing.",
        "Raise any `max_evaluations`, and compare runs with other seeds.",
    ),
    "searches_disagree": (
        "Two independent searches for modes disagree: only one of them found {reached:.0%} of the "
        "evidence. Other modes that are as hard to find may be missing.",
        "Raise any `max_evaluations`, and compare runs with other seeds.",
    ),
    "more_modes_likely": (
        "Further modes are likely. Those that were found have basins of unequal sizes, and among "
        "so many informed directions a mode can be heavy although almost no start leads to it.",
        "If you know the alternatives, give a field of each as Auto(starts=...). Otherwise compare "
        "runs with other seeds.",
    ),
    "low_ess": (
        "The effective sample size (ESS) is low: about {ess:.0f} of {draws:,} draws in the "
        "{where} of the slowest quantity, where {needed:,.0f} are needed.",
        _MORE_DRAWS,
    ),
    "high_rhat": (
        "The chains disagree: R-hat is {rhat:.3f}, above {limit:.3f}. They have not converged, "
        "or sit in different modes whose weights are then unreliable.",
        _MORE_DRAWS,
    ),
    "uncertain_spread": (
        "The posterior has a long, thin tail or a remote mode that few draws reached, so its sd in "
        "some direction is known only to about {error:.0%}. Its quantiles are less affected.",
        _MORE_DRAWS,
    ),
    "heavy_tailed_weights": (
        "The importance weights are heavy-tailed (Pareto k is {k:.2f}, and one draw holds "
        "{largest:.1%} of the weight). The proposal misses part of the posterior, so the spread "
        "and the log evidence may be too low.",
        "Use the default method with a larger `max_evaluations`, or start it again from "
        "`result.proposal`.",
    ),
    "unreliable_evidence": (
        "The log evidence is unreliable, and its error may be understated: the mixture hardly "
        "overlaps the draws.",
        "Raise `draws` or `target_ess` before you compare models by it.",
    ),
    "failed_on_prior": (
        "Solves{whose} failed on {share:.0%} of the prior. The posterior assumes that those "
        "fields are impossible, so it lacks any mode among them.",
        _FAILURES,
    ),
    "many_failures": (
        "Many solves{whose} failed: {share:.0%} of the proposals after warm-up. The posterior "
        "leaves out every field that the model cannot solve.",
        _FAILURES,
    ),
    "branch_failed": (
        "Every solve of branch {branch} failed, so it was given probability 0.",
        "Call its likelihood on a draw to see why.",
    ),
    "branch_never_finite": (
        "The log-likelihood of branch {branch} was never finite, in {draws:,.0f} draws from the "
        "prior or in the posterior's, so it was given probability 0.",
        "Call its likelihood on a draw, and check that the prior covers its solutions.",
    ),
    "model_raised": (
        "The model failed on {failed:,} of {evaluations:,} fields, which were rejected.",
        "Check that such fields are impossible.",
    ),
    "rounding": (
        "Log-likelihoods of size {size:.1e} are too large for {dtype}: rounding changes them by "
        "about {error:.2g}, which distorts the posterior.",
        "Subtract the constant part of the log-likelihood, and check the noise level.{otherwise}",
    ),
    "low_precision": (
        "The precision is too low: {dtype} rounds {what} by about {share:.2g} times {against}, "
        "which distorts the posterior.",
        "{remedy}",
    ),
    "poor_fit": (
        "The data{whose} are far from anything that the model predicts: the normalised misfit is "
        "{misfit:.3g}, where noise alone gives about 1. The posterior is then too confident, and "
        "may be far from the truth.",
        "Check the model, the units and the prior's range. If the noise is larger than stated, "
        "give its level as a distribution, or use a StudentTLikelihood for outliers.",
    ),
    "approximate_prior": (
        "The prior is approximate where the draws are: for {share:.0%} of them, `{name}` is so far "
        "in its distribution's tail that the covariance may be off by over 1% of the variance.",
        "Give it a distribution that covers the lengths which the data favour.",
    ),
    "wrong_adjoint": (
        "The derivative that was supplied was not used, as {reason}. The posterior is unaffected.",
        "Check that `vjp` returns wᵀJ, shaped as the field, or that `jacobian` returns outputs × "
        "unknowns. Either must be taken with respect to the field that the model is given.",
    ),
    "rough_derivative": (
        "The derivative that was supplied is rough: it is about {error:.0%} off the differences of "
        "the model's values. That biases nothing, but the run may have needed more solves.",
        "For a quicker run, tighten the tolerances of the solver and of its adjoint or Jacobian. "
        "Auto(derivatives=False) does without it.",
    ),
    "extras_dropped": (
        "The model returned extras with other names, shapes or types than in its first solves. "
        "Those are left out, or are NaN. The posterior is unaffected.",
        "Return the same extras every time. A run with new ones needs a new `checkpoint` path.",
    ),
    "survey_needs_a_look": (
        "Some data sets need a second look.",
        "Read their results' summaries, and the survey's `errors`.",
    ),
    "archive_not_written": (
        "{name} lacks some of this run's solves ({error}). The posterior is unaffected.",
        "End any other program's query, free some space, or copy the archive to a folder that you "
        "can write to.",
    ),
    "checkpoint_not_written": (
        "The `checkpoint` {path} could not be brought up to date ({error}).",
        "Free some space, and save this result with `save`.",
    ),
}


class CodedWarning(str):
    """The text of a warning: its `message`, its `remedy`, and any `detail` such as a traceback."""

    code: str
    message: str
    remedy: str
    detail: str

    def __new__(cls, code: str, message: str, remedy: str, detail: str = "") -> Self:
        text = super().__new__(cls, " ".join(filter(None, (message, remedy, detail))))
        vars(text).update(code=code, message=message, remedy=remedy, detail=detail)
        return text

    def __reduce__(self) -> tuple[type, tuple[str, ...]]:
        return type(self), (self.code, self.message, self.remedy, self.detail)


def coded(code: str, detail: str = "", **figures: Any) -> CodedWarning:
    message, remedy = (part.format(**figures) for part in CATALOGUE[code])
    return CodedWarning(code, message, remedy, detail)


class SamplingWarning(UserWarning):
    """A run's result may be wrong or imprecise. The same text is in `Result.warnings`.

    Attributes:
        code: The warning's name, such as "low_ess". It never changes, so programs may rely on it.
    """

    @property
    def code(self) -> str | None:
        """The warning's code, or None if it was made from plain text."""
        return getattr(self.args[0], "code", None) if self.args else None
