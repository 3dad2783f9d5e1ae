"""The library's messages, with the command line's flags in place of Python's keywords."""

import ast
import inspect
import re
import shlex
from collections.abc import Mapping

import apcstan

# The keywords whose flags have the same names, beside those of `read`.
_KEYWORDS = (
    "family",
    "prior",
    "drift_share",
    "method",
    "draws",
    "warmup",
    "target_acceptance",
    "engine",
    "model",
    "stan_file",
    "damping",
    "long_term",
    "strata",
    "to",
    "to_age",
    "lookback",
    "horizon",
    "terms",
    "weights",
    "weight_kind",
    "clusters",
    "cohort_width",
    "age_degree",
    "chains",
    "start",
    "stan_data",
    "by",
    "out",
    "scheduler",
    "seed",
    "summary",
)
# The keywords, and the names of the commands' arguments, whose flags are spelt another way.
_OTHER_FLAGS = {
    "ahead": "--horizon",
    "aggregates": "--aggregate",
    "covariates": "--covariate",
}
# Advice that names a function or a method, each before any that is a part of it.
_PHRASES = {
    "use regress()": "use `apcstan regress FILE OUTCOME`",
    "Use apcstan.regress()": "Use `apcstan regress`",
    "Use apcstan.fit()": "Use `apcstan fit`",
    "give regress()": "give `apcstan regress`",
    "by regress()": "by `apcstan regress`",
    "select() cannot": "`apcstan select` cannot",
    "give sensitivity() a fit": "give --table bounds",
    "fit() with": "fit with",
    "fit_many": "`apcstan batch`",
    "stratum() and total()": "--stratum and --total",
    "stratum()": "--stratum",
    "total() adds": "--total adds",
    "in effects()": "in --table effects",
    "and effects()": "and --table effects",
    "rates() gives": "--table rates gives",
    "estimable() gives": "--table estimable gives",
    "observed=False": "--underlying",
    "to forecast() as stan_data=": "as --future-stan-data",
    "to forecast() as exposure=": "as --future-exposure",
    "forecast(..., exposure=)": "--future-exposure FILE",
    ", or leave them out with periods= or ages=": "",
    "a forecast for a later one": "--to for a later one",
    "other cutoffs=": "another --cutoff",
    "joinpoints is": "--joinpoints is",
    "program=True scores --forecast-method model, which takes": "--forecast-method model takes",
    "interaction=True": "--interaction",
    "as_written=True": "--as-written",
    "prior_only=True": "--prior-only",
    "overwrite=True": "--overwrite",
}
_KEYWORD_AND_MAPPING = re.compile(
    r"(?P<keyword>(?:exposure_)?where|labels|scale|sum_over)=(?P<mapping>\{.*?['\"\d\]]\})"
)


def read_keywords() -> list[str]:
    return list(inspect.signature(apcstan.read).parameters)[1:]


def _keyword_and_value() -> re.Pattern[str]:
    keywords = "|".join([*read_keywords(), *_KEYWORDS])
    return re.compile(
        r"(?<=[ (])"
        r"(?<!--where )(?<!--labels )(?<!--scale )"  # in `--where age=20`, age is a column
        r"(?<!--exposure-where )(?<!--sum-over )(?<!--future-where )(?<!--future-sum-over )"
        rf"(?P<keyword>{keywords})="
        r"""(?P<value>"[^"]*"|'[^']*'|\([^)]*\)|[\d_]+(?:\.\d+)?)?"""  # text, a pair or a number
    )


def in_flags(message: str, renamed: Mapping[str, str] | None = None) -> str:
    """A message that names Python's keywords, with the command line's flags in their place.

    `renamed` has the flag for each keyword that here means something else than it does to `read`.
    """
    flag_for = renamed or {}

    def flag(match: re.Match[str]) -> str:
        return flag_for.get(match["keyword"]) or flag_of(match["keyword"])

    message = _KEYWORD_AND_MAPPING.sub(lambda match: _mapping_as(flag(match), match), message)
    message = _translate_special_cases(message)
    message = _keyword_and_value().sub(lambda match: _value_as(flag(match), match), message)
    return message.replace("(exposure_source)", "after this one")


def _translate_special_cases(message: str) -> str:
    """Translate the keywords whose flags have another name, or take their values another way."""
    message = message.replace('covariates="last"', "--future-covariates last")
    message = message.replace("covariates=future", "--future-covariates FILE")
    message = re.sub(r"(?<=[ (])covariates=(?![\w\[])", "--covariate", message)
    message = re.sub(r"shocks=\[(?P<years>.*?)\]", _shocks_as_flag, message)
    message = message.replace("shocks=", "--shocks")
    message = re.sub(r'method="(damped|model|lee-carter)"', r"--forecast-method \1", message)
    message = re.sub(r"(?<=[ (])interactions=(?![\w{])", "--interaction", message)
    message = message.replace("shared_exposure=False", "--no-shared-exposure")
    message = message.replace('shared_exposure="', '--shared-by "')
    message = re.sub(r"shared_exposure=(True)?", "--shared-exposure", message)
    message = re.sub(r"aggregates=(?P<names>\[\]|\[.*?['\"]\])", _aggregates_as_flags, message)
    message = message.replace("aggregates=", "--aggregate")
    for phrase, translation in _PHRASES.items():
        # A printed result is wrapped, so a phrase may run over two lines.
        pattern = r"\s+".join(map(re.escape, phrase.split(" ")))
        # A message may be translated twice, and a flag must not get its hyphens again.
        message = re.sub(f"(?<!--){pattern}", translation, message)
    return message


def _mapping_as(flag: str, match: re.Match[str]) -> str:
    """`where={'sex': 'Female'}` becomes `--where sex=Female`."""
    try:
        items = ast.literal_eval(match["mapping"]).items()
    except (SyntaxError, ValueError, AttributeError):
        return match[0]
    pairs = [
        shlex.quote(f"{name}={value}")
        for name, values in items
        for value in (values if isinstance(values, list) else [values])
    ]
    return " ".join(f"{flag} {pair}" for pair in pairs)


def _aggregates_as_flags(match: re.Match[str]) -> str:
    """`aggregates=['A', 'B']` becomes `--aggregate A --aggregate B`."""
    try:
        names = ast.literal_eval(match["names"]) or ["none"]
    except (SyntaxError, ValueError):
        return match[0]
    return " ".join(f"--aggregate {shlex.quote(str(name))}" for name in names)


def _shocks_as_flag(match: re.Match[str]) -> str:
    """`shocks=[2020, 2021]` becomes `--shocks 2020,2021`."""
    years = re.sub("['\" ]", "", match["years"])
    return f"--shocks {years or 'none'}"


def _value_as(flag: str, match: re.Match[str]) -> str:
    """`ages=(15, 49)` becomes `--ages 15-49`, and `per=100_000` becomes `--per 100000`."""
    value = re.sub(r"^\((.*), (.*)\)$", r"\1-\2", match["value"] or "")
    is_text = value.startswith(('"', "'"))
    value = value.strip('"') if is_text else value.replace("_", "")
    return f"{flag} {value}".strip()


def flag_of(keyword: str) -> str:
    return _OTHER_FLAGS.get(keyword, "--" + keyword.replace("_", "-"))
