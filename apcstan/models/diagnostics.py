"""Whether a fit can be trusted, and what to try where it cannot."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import chdtri

from apcstan.arrays import Array
from apcstan.errors import ApcWarning, ConvergenceWarning, DispersionWarning, count_of, warn
from apcstan.models.families import Likelihood
from apcstan.sampling import convergence
from apcstan.sampling.engine import MAX_DEPTH

MAX_RHAT = 1.01  # the usual limit, which `rhat_limit` raises where noise alone would pass it
_HIGHEST_LIMIT = 1.05
_FALSE_ALARMS = 0.03  # the share of sound runs in which some variable may pass the limit
_DRAWS_FOR_ONE = 3.0  # of a sound run, for each independent one, in judging a chain's spread
MIN_ESS_PER_CHAIN = 100
CLEAR_DISPERSION = 1.5
NAN = float("nan")


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """`ok` is about convergence alone. `overdispersed` is about the choice of family.

    `min_ess` is the smallest bulk effective sample size. Where the fit is `approximate` its draws
    are independent, so their R-hat is 1 and their ESS is their number: neither tests anything, and
    neither is printed. `drift_problem` says where a prior has moved the net drift, or where
    pooling has moved the drift or the level of a stratum.

    `persistence` is the correlation of residuals from one period to the next within ages, beyond
    what fitting induces. It is near 0 where all that the model misses is passing noise, and NaN for
    a survey. `persistence_problem` says where it is too high.

    `rhat_limit` is what `max_rhat` may be: 1.01, or a little more for short chains or very many
    variables. `depth_hits` counts the transitions that were cut short at the maximum tree depth,
    which makes a run slow and not wrong. `undefined_problem` names the variables of an edited
    program that are NaN or infinite in some draws. `cluster_problem` names the estimates of a
    survey that rest on too few clusters.

    With strata, the problems name those that fail. One stratum has its own measures and problems,
    and the convergence of the whole fit.
    """

    max_rhat: float
    min_ess: float
    min_tail_ess: float
    divergences: int
    dispersion: float
    problems: tuple[str, ...] = ()
    dispersion_problem: str = ""
    drift_problem: str = ""
    approximate: bool = False
    persistence: float = field(default=NAN, compare=False)  # since NaN never equals itself
    persistence_problem: str = ""
    rhat_limit: float = MAX_RHAT
    depth_hits: int = 0
    undefined_problem: str = ""
    cluster_problem: str = ""

    @property
    def ok(self) -> bool:
        return not self.problems

    @property
    def overdispersed(self) -> bool:
        return bool(self.dispersion_problem)

    def warn(self, subject: str = "The fit") -> None:
        if self.problems:
            warn(failure_text(self, subject), ConvergenceWarning)
        if misfit := misfit_text(self):
            warn(misfit, DispersionWarning)
        for problem in filter(None, [self.drift_problem, self.undefined_problem]):
            warn(problem, ApcWarning)

    def __repr__(self) -> str:
        measures = {"dispersion": self.dispersion, "persistence": self.persistence}
        misfit = "".join(
            f", {name} {value:z,.2f}" for name, value in measures.items() if not np.isnan(value)
        )
        if self.approximate:
            state = "a normal approximation" if self.ok else "A POOR APPROXIMATION"
            return f'{state}, which only method="nuts" can confirm{misfit}'
        depth = f", {self.depth_hits:,} at the maximum depth" if self.depth_hits else ""
        return (
            f"{'converged' if self.ok else 'NOT CONVERGED'}: R-hat {self.max_rhat:.3f}, "
            f"bulk ESS {self.min_ess:,.0f}, tail ESS {self.min_tail_ess:,.0f}, "
            f"{count_of(self.divergences, 'divergence')}{depth}{misfit}"
        )


@dataclass(frozen=True)
class StratumChecks:
    """The fields of `Diagnostics` that one stratum has of its own."""

    dispersion: float
    persistence: float
    dispersion_problem: str = ""
    persistence_problem: str = ""
    drift_problem: str = ""


def failure_text(checks: Diagnostics, subject: str) -> str:
    """What is wrong with the draws, in sentences that start with `subject`."""
    state = "is a poor approximation" if checks.approximate else "has not converged"
    return f"{subject} {state}. {' '.join(checks.problems)}"


def misfit_text(checks: Diagnostics) -> str:
    """Why the intervals are too narrow, or nothing. A problem of dispersion speaks for both."""
    return checks.dispersion_problem or checks.persistence_problem or checks.cluster_problem


def is_unmixed(checks: Diagnostics) -> bool:
    """Whether the sampler failed in a way that other settings might mend."""
    return bool(checks.divergences) or checks.max_rhat > checks.rhat_limit


def mixing_text(checks: Diagnostics) -> str:
    return f"{count_of(checks.divergences, 'divergence')} and R-hat {checks.max_rhat:.3f}"


def is_better(first: Diagnostics, second: Diagnostics) -> bool:
    """Whether the first run passes where the second does not, or else has the larger ESS."""

    def merit(checks: Diagnostics) -> tuple[bool, float]:
        return checks.ok, min(checks.min_ess, checks.min_tail_ess)

    return merit(first) > merit(second)


def rhat_limit(chains: int, draws: int, variables: int) -> float:
    """The R-hat that the worst of so many variables rarely passes in a sound run.

    In such a run the variance between the half chains' means is a scaled chi-squared variable.
    """
    freedom = 2 * chains - 1
    between = _DRAWS_FOR_ONE * chdtri(freedom, _FALSE_ALARMS / variables) / freedom
    by_chance = np.sqrt(1 + (between - 1) / max(draws // 2, 1))
    return round(float(np.clip(by_chance, MAX_RHAT, _HIGHEST_LIMIT)), 3)


def of_chains(
    variables: Mapping[str, Array], statistics: Mapping[str, Array], acceptance: float = 0.8
) -> Diagnostics:
    """Check every element of every variable that varies."""
    diverging = statistics["diverging"]
    chains, draws = diverging.shape
    columns = [values.reshape(chains, draws, -1) for values in variables.values()]
    names = np.repeat(list(variables), [column.shape[-1] for column in columns])
    stacked = np.concatenate(columns, axis=-1, dtype=float)
    varies = (stacked != stacked[0, 0]).any(axis=(0, 1))
    if varies.any() and not varies.all():
        stacked = stacked[..., varies]
        names = names[varies]
    rhat, bulk, tail = convergence.summarise(stacked)
    ess = np.minimum(bulk, tail)
    least_ess = MIN_ESS_PER_CHAIN * min(chains, 4)
    limit = rhat_limit(chains, draws, len(names))
    divergences = int(diverging.sum())
    depth_hits = int(np.sum(statistics["tree_depth"] >= MAX_DEPTH))
    more_draws = max(2 * draws, 1000)
    problems = []
    if divergences:
        problems.append(
            f"{divergences:,} of {diverging.size:,} transitions diverged: try "
            f"target_acceptance={0.99 if acceptance < 0.99 else 0.999}, or leave out ages and "
            "periods that have almost no events."
        )
    if np.isnan(rhat).any():
        problems.append(
            f"R-hat cannot be computed for {names[np.isnan(rhat).argmax()]}, whose draws are too "
            "few, stuck or not finite: try draws=1000."
        )
    elif rhat.max() > limit:
        problems.append(
            f"R-hat is {rhat.max():.3f} for {names[rhat.argmax()]}, above {limit:g}: "
            f"try draws={more_draws} and warmup=1000."
        )
    if ess.min() < least_ess:
        problems.append(
            f"The effective sample size is {ess.min():.0f} for {names[ess.argmin()]}, below "
            f"{least_ess}: try draws={more_draws}."
        )
    if problems and depth_hits:
        problems.append(
            f"{depth_hits:,} of {diverging.size:,} transitions were cut short at the maximum tree "
            f"depth of {MAX_DEPTH}: look for parameters that the data and priors barely tell apart."
        )
    return Diagnostics(
        max_rhat=float(rhat.max()),
        min_ess=float(bulk.min()),
        min_tail_ess=float(tail.min()),
        divergences=divergences,
        dispersion=NAN,
        problems=tuple(problems),
        rhat_limit=limit,
        depth_hits=depth_hits,
    )


def of_approximation(draws: int, close: bool) -> Diagnostics:
    problems = () if close else ('The posterior of the sds is far from normal: use method="nuts".',)
    return Diagnostics(
        max_rhat=1.0,
        min_ess=float(draws),
        min_tail_ess=float(draws),
        divergences=0,
        dispersion=NAN,
        problems=problems,
        approximate=True,
    )


def sparseness(likelihood: Likelihood, eta: Array, sd: Array) -> tuple[str, ...]:
    """A problem where the predictors, with these means and sds, are too skewed to be normal.

    The measure is how much a cell's weight changes within one sd. At the limits below, the ends of
    95% intervals are off by half an sd in the worst cell.
    """
    if likelihood.family == "normal" or not len(eta):
        return ()
    skew = sd * (np.abs(np.tanh(eta / 2)) if likelihood.family == "binomial" else 1)
    if skew.max() < 0.9 and np.median(skew) < 1 / 3:
        return ()
    return (
        "The cells have too few events for the Laplace approximation, so its intervals may be "
        'far off: use method="nuts", or wider groups.',
    )


def degrees(likelihood: Likelihood, eta: Array, sd: Array, noise_sd: float) -> float:
    """The effective number of coefficients, from the predictors' means and sds."""
    weight = likelihood.derivatives(eta, np.log(noise_sd or 1)).weight
    return float(np.minimum(weight * sd**2, 1).sum())


def dispersion(
    likelihood: Likelihood,
    eta: Array,
    noise_sd: float,
    degrees: float,
    mend: str = 'family="negbin"',
) -> tuple[float, str]:
    """Pearson's statistic for each residual degree of freedom, and a warning if it is too high."""
    residuals = likelihood.pearson_residuals(eta, noise_sd)
    free = len(residuals) - degrees
    if free < 1:
        return NAN, ""
    ratio = float(np.sum(residuals**2) / free)
    if likelihood.has_noise:
        return ratio, ""
    # One event in a cell that expects almost none inflates Pearson's statistic, not the deviance.
    agreed = min(ratio, likelihood.deviance(eta) / free)
    if ratio < CLEAR_DISPERSION or agreed < 1 + 3 * np.sqrt(2 / free):
        return ratio, ""
    return ratio, overdispersion(ratio, likelihood.family, mend)


def overdispersion(ratio: float, family: str, mend: str = 'family="negbin"') -> str:
    return (
        f"The counts vary {ratio:,.1f} times as much as the {family} family allows, "
        f"so intervals are about {ratio**0.5:.1f} times too narrow. Try {mend}."
    )
