"""Rank-normalised split R-hat, and bulk and tail effective sample sizes.

These are the estimators of Vehtari et al. (2021), and the tests hold them to ArviZ's values.
They are here because ArviZ takes one variable at a time, which costs more than a small fit.
"""

import numpy as np
from scipy import fft
from scipy.special import ndtri

from apcstan.arrays import Array

_BLOCK = 200_000  # values at a time, which keeps the work in the processor's cache


def summarise(draws: Array) -> Array:
    """R-hat, bulk ESS and tail ESS (3 x variables) of draws shaped chain x draw x variable."""
    chains, length, variables = draws.shape
    half = length // 2
    if half < 4:
        return np.full((3, variables), np.nan)
    step = max(1, _BLOCK // (chains * length))
    summaries = []
    for start in range(0, variables, step):
        block = np.moveaxis(draws[..., start : start + step], -1, 0)
        split = np.concatenate([block[..., :half], block[..., -half:]], axis=1)
        summaries.append(_summarise_split(np.ascontiguousarray(split)))
    return np.concatenate(summaries, axis=1)


def _summarise_split(split: Array) -> Array:
    """The same three rows, for draws shaped variable x half chain x draw."""
    values = split.reshape(len(split), -1)
    n = values.shape[1]
    # Orders count through the flattened values, so that one lookup serves all the variables.
    offsets = np.arange(len(values))[:, None] * n
    order = np.argsort(values, axis=1) + offsets
    ordered = values.ravel()[order]
    scores = _normal_scores(order, ordered).reshape(split.shape)

    median = (ordered[:, (n - 1) // 2] + ordered[:, n // 2]) / 2
    distance = np.abs(ordered - median[:, None])
    merged = np.argsort(distance, axis=1, kind="stable") + offsets  # quick: it is two sorted runs
    folded = _normal_scores(order.ravel()[merged], distance.ravel()[merged]).reshape(split.shape)

    def ess_of_quantile(probability: float) -> Array:
        quantile = ordered[:, int(probability * (n - 1))]
        return _ess(split <= quantile[:, None, None])

    rhat = np.fmax(_rhat(scores), _rhat(folded))
    tail_ess = np.minimum(ess_of_quantile(0.05), ess_of_quantile(0.95))
    summary = np.array([rhat, _ess(scores), tail_ess])
    finite = np.isfinite(ordered[:, [0, -1]]).all(axis=1)
    summary[:, ~finite] = np.nan
    return summary


def _normal_scores(order: Array, ordered: Array) -> Array:
    """Normal quantiles of each row's ranks, with ties sharing theirs, put back by `order`."""
    n = ordered.shape[1]
    starts_run = np.ones(ordered.shape, bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=starts_run[:, 1:])
    run_starts = np.flatnonzero(starts_run)
    run_lengths = np.diff(run_starts, append=ordered.size)

    # The mean rank of a run of ties may end in a half, so twice the rank indexes the quantiles.
    double_ranks = 2 * (run_starts % n) + run_lengths - 1
    by_double_rank = ndtri((np.arange(2 * n - 1) / 2 + 5 / 8) / (n + 1 / 4))
    scores = np.empty(ordered.size)
    scores[order.ravel()] = np.repeat(by_double_rank[double_ranks], run_lengths)
    return scores


def _rhat(split: Array) -> Array:
    n = split.shape[-1]
    within = split.var(axis=-1, ddof=1).mean(axis=-1)
    between = split.mean(axis=-1).var(axis=-1, ddof=1)
    if_constant = np.where(between > 0, np.inf, np.nan)
    ratio = np.divide(between, within, out=if_constant, where=within > 0)
    return np.sqrt(ratio + (n - 1) / n)


def _ess(split: Array) -> Array:
    """The effective sample size of each variable."""
    split = split.astype(np.float32)  # normal scores or indicators, which need no more digits
    _, chains, n = split.shape
    means = split.mean(axis=-1)
    covariance = _autocovariance(split - means[..., None])
    variance = covariance[:, :1] + means.var(axis=-1, ddof=1)[:, None]
    within = covariance[:, :1] * n / (n - 1)
    correlation = 1 - (within - covariance) / np.where(variance > 0, variance, 1)
    correlation[:, 0] = 1

    time = np.maximum(_autocorrelation_time(correlation), 1 / np.log10(chains * n))
    constant = variance[:, 0] <= 0
    return chains * n / np.where(constant, 1, time)


def _autocovariance(centred: Array) -> Array:
    """Variable x lag: the mean over the chains."""
    n = centred.shape[-1]
    padded_length = fft.next_fast_len(2 * n, real=True)
    spectrum = fft.rfft(centred, padded_length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    return fft.irfft(power, padded_length)[:, :n] / n


def _autocorrelation_time(correlation: Array) -> Array:
    """The sum of the correlations over all lags, by Geyer's initial monotone sequence."""
    count = (correlation.shape[1] - 1) // 2
    even = correlation[:, : 2 * count : 2]
    odd = correlation[:, 1 : 2 * count : 2]
    pairs = even + odd
    initial = np.logical_and.accumulate(pairs > 0, axis=1)
    initial[:, -1] = False
    monotone = np.minimum.accumulate(pairs, axis=1)
    next_even = np.take_along_axis(even, initial.sum(axis=1, keepdims=True), axis=1)[:, 0]
    return 2 * (monotone * initial).sum(axis=1) - 1 + next_even.clip(0)
