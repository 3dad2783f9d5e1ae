"""The flags that commands share, and their translation to and from Python's keywords."""

import ast
import inspect
import re
import shlex
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click

import apcstan
from apcstan.output.cli import choices

PATH = click.Path(path_type=Path)
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def combine(*decorators: Decorator) -> Decorator:
    """One decorator that adds several flags, which the help lists in this order."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _parse_pairs(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, str] | None:
    if option.name == "scale":
        advice = "write ROLE=NUMBER, once for each role, as in exposure=1000."
    else:
        advice = "write COLUMN=VALUE, once for each column, as in sex=Female."
    pairs = {}
    for text in texts:
        name, sign, value = text.partition("=")
        if not name or not sign or name in pairs:
            raise click.BadParameter(advice)
        pairs[name] = value
    return pairs or None


def _parse_where(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> Mapping[str, str | list[str]] | None:
    """A column that is added up may come several times, to list its values."""
    summed = context.params.get("sum_over") or {}
    lists: dict[str, list[str]] = {}
    names = [text.partition("=")[0] for text in texts]
    others = []
    for name, text in zip(names, texts, strict=True):
        if name in summed and names.count(name) > 1:
            lists.setdefault(name, []).append(text.partition("=")[2])
        else:
            others.append(text)
    return {**(_parse_pairs(context, option, tuple(others)) or {}), **lists} or None


def _parse_sums(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, str | None] | None:
    pairs = (text.partition("=") for text in texts)
    return {column: rule or None for column, _, rule in pairs} or None


def _parse_sheets(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> str | tuple[str, ...] | None:
    if len(texts) > 2:
        raise click.BadParameter("give it once, or once for each of the two files.")
    return texts[0] if len(texts) == 1 else texts or None


def _parse_meanings(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, str] | None:
    meanings = {}
    for text in texts:
        # Either side may have <= or >= in it, as in ">=85=85+".
        match = re.fullmatch(r"(?P<label>.*?(?<![<>]))=(?P<meaning>.+)", text)
        if not match or match["label"] in meanings:
            raise click.BadParameter("write LABEL=MEANING, once for each label, as in Infant=0.")
        meanings[match["label"]] = match["meaning"]
    return meanings or None


def _parse_json_or_path(
    context: click.Context, option: click.Parameter, text: str | None
) -> str | Path | None:
    if text is None or text.lstrip().startswith(("{", "[")):
        return text
    return Path(text).expanduser()


def _parse_columns(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> list[str] | None:
    return list(texts) or None


def _parse_aggregates(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> list[str] | None:
    return [] if texts == ("none",) else list(texts) or None


def _parse_range(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[float, float] | None:
    if not text:
        return None
    if text.isdigit() and context.command.name == "forecast" and option.name == "periods":
        raise click.BadParameter(
            "it picks the years to fit, as in 1970-2019. Say how far to forecast with --horizon."
        )
    match = re.fullmatch(r"(?P<first>\d+(\.\d+)?)[-:,](?P<last>\d+(\.\d+)?)", text)
    if not match:
        raise click.BadParameter("write the first and the last, as in 15-49.")
    return float(match["first"]), float(match["last"])


def range_to_keep(term: str) -> Decorator:
    """The flag --ages or --periods."""
    return click.option(
        f"--{term}s", callback=_parse_range, metavar="FIRST-LAST", help=f"The {term}s to keep."
    )


where = click.option(
    "--where",
    multiple=True,
    callback=_parse_where,
    metavar="COLUMN=VALUE",
    help="Pick one population.",
)
decoding = combine(
    click.option(
        "--sheet",
        multiple=True,
        callback=_parse_sheets,
        help="A sheet, dataset or R object. Give it twice to name one in each file.",
    ),
    click.option("--encoding", help="Of a text file, such as cp1250."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
)

reading = combine(
    click.argument("file", type=PATH),
    click.argument("exposure_file", metavar="[EXPOSURE_FILE]", type=PATH, required=False),
    click.option("--exposure-source", type=PATH, help="The same as EXPOSURE_FILE."),
    click.option("--second", type=click.Choice(choices.SECOND_ROLES), help="What that file holds."),
    where,
    click.option(
        "--exposure-where",
        multiple=True,
        callback=_parse_pairs,
        metavar="COLUMN=VALUE",
        help="Pick the rows of EXPOSURE_FILE, where they differ from those of --where.",
    ),
    click.option(
        "--sum-over",
        multiple=True,
        is_eager=True,  # --where looks at it
        callback=_parse_sums,
        metavar="COLUMN[=add|average]",
        help="Add up weeks, causes or places; after =, what to do with their exposure.",
    ),
    click.option(
        "--absent",
        type=click.Choice(choices.ABSENT_READINGS),
        help="Whether the rows that are left out had no events, or are not known.",
    ),
    *(
        click.option(
            f"--{role}", metavar="COLUMN", help=f"The {role} column; found by name if omitted."
        )
        for role in ("age", "period", "cohort", "events", "exposure", "rate")
    ),
    click.option("--outcome", metavar="COLUMN", help="Any real values, modelled as they stand."),
    click.option("--per", type=float, help="The unit of the rates, such as 100000."),
    range_to_keep("age"),
    range_to_keep("period"),
    click.option("--age-width", type=float, help="Merge ages to this many years."),
    click.option("--period-width", type=float, help="Merge periods to this many years."),
    click.option(
        "--labels",
        multiple=True,
        callback=_parse_meanings,
        metavar="LABEL=MEANING",
        help="Your own reading of an age or period label, as Infant=0. Repeat it for each.",
    ),
    click.option(
        "--scale",
        multiple=True,
        callback=_parse_pairs,
        metavar="ROLE=NUMBER",
        help="What one unit of a count stands for, as exposure=1000. It overrules the file.",
    ),
    decoding,
)

drift_share = click.option(
    "--drift-share", type=float, help="The share of the trend called period (0.5)."
)
modelling = combine(
    click.option(
        "--family", type=click.Choice(choices.FAMILIES), help="For counts, poisson by default."
    ),
    click.option("--prior", help="rw2 (default), rw1, iid, or a JSON object of named priors."),
    drift_share,
)


def sampling(default_method: str) -> Decorator:
    return combine(
        click.option(
            "--method", type=click.Choice(["nuts", "laplace"]), help=f"{default_method} by default."
        ),
        click.option("--chains", type=int, help="4 by default."),
        click.option("--draws", type=int, help="In each chain (1000)."),
        click.option("--warmup", type=int, help="Iterations before the draws."),
        click.option("--target-acceptance", type=float, help="Raise it against divergences."),
        click.option("--retry/--no-retry", default=None, help="Once, if it has not converged."),
        click.option(
            "--as-written",
            is_flag=True,
            default=None,
            help="Run NUTS on the program's own parameters.",
        ),
        click.option("--seed", type=int, help="Repeats a run exactly."),
        click.option("--engine", type=click.Choice(choices.ENGINES), help="auto by default."),
        click.option("--progress/--no-progress", default=None, help="By default, for long runs."),
    )


def covariate(help_text: str) -> Decorator:
    return click.option(
        "--covariate",
        "covariates",
        multiple=True,
        callback=_parse_columns,
        metavar="COLUMN",
        help=help_text,
    )


fitting = combine(modelling, sampling("nuts"))

strata_and_covariates = combine(
    click.option(
        "--strata",
        multiple=True,
        callback=_parse_columns,
        metavar="COLUMN",
        help="Fit the groups of this column together. Repeat it for each column.",
    ),
    click.option(
        "--shared-exposure/--no-shared-exposure",
        default=None,
        help="Whether the strata divide the events of one population. By default the exposures "
        "decide.",
    ),
    click.option(
        "--shared-by",
        multiple=True,
        callback=_parse_columns,
        metavar="COLUMN",
        help="Of several --strata, one that divides the events and not the people.",
    ),
    click.option(
        "--aggregate",
        "aggregates",
        multiple=True,
        callback=_parse_aggregates,
        metavar="NAME|none",
        help="A stratum that is a sum of others, if it is not found. Repeat it for each.",
    ),
    covariate("A column that helps to explain the rates. Repeat it for each."),
)

model = combine(
    click.option("--model", help="apc (default), ap, ac, a, ridge or ridge_separate."),
    click.option("--interaction", is_flag=True, default=None, help="Let change differ by age."),
)
edited_program = combine(
    click.option("--stan-file", type=PATH, help="An edited program; see `apcstan stan copy`."),
    click.option(
        "--stan-data",
        callback=_parse_json_or_path,
        metavar="JSON",
        help="The data that the program adds: a JSON file, or a JSON object.",
    ),
)
program = combine(model, strata_and_covariates, edited_program)

_PROB = click.FloatRange(0, 1, min_open=True, max_open=True)
probability = click.option("--prob", type=_PROB, default=0.95, help="Of the intervals (0.95).")
overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
output = combine(
    click.option("--out", type=PATH, help="A .csv or .json file; standard output by default."),
    click.option(
        "--format",
        "form",
        type=click.Choice(["csv", "json"]),
        help="By default, as --out ends, or csv.",
    ),
    overwrite,
)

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
    "cohort_width",
    "age_degree",
)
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
        r"(?<!--exposure-where )(?<!--sum-over )"
        rf"(?P<keyword>{keywords})="
        r"""(?P<value>"[^"]*"|'[^']*'|\([^)]*\)|[\d_]+(?:\.\d+)?)?"""  # text, a pair or a number
    )


def in_flags(message: str) -> str:
    """A message that names Python's keywords, with the command line's flags in their place."""
    message = _KEYWORD_AND_MAPPING.sub(_mapping_as_flags, message)
    message = _translate_special_cases(message)
    message = _keyword_and_value().sub(_keyword_as_flag, message)
    return message.replace("(exposure_source)", "after this one")


def _translate_special_cases(message: str) -> str:
    """Translate the keywords whose flags have another name, or take their values another way."""
    message = message.replace('covariates="last"', "--future-covariates last")
    message = message.replace("covariates=future", "--future-covariates FILE")
    message = re.sub(r"(?<=[ (])covariates=(?![\w\[])", "--covariate", message)
    message = re.sub(r"shocks=\[(?P<years>.*?)\]", _shocks_as_flag, message)
    message = message.replace("shocks=", "--shocks")
    message = re.sub(r'method="(damped|model|lee-carter)"', r"--forecast-method \1", message)
    message = message.replace("use regress()", "use `apcstan regress FILE OUTCOME`")
    message = re.sub(r"(?<=[ (])interactions=(?![\w{])", "--interaction", message)
    message = message.replace("shared_exposure=False", "--no-shared-exposure")
    message = message.replace('shared_exposure="', '--shared-by "')
    message = re.sub(r"shared_exposure=(True)?", "--shared-exposure", message)
    message = re.sub(r"aggregates=(?P<names>\[\]|\[.*?['\"]\])", _aggregates_as_flags, message)
    message = message.replace("aggregates=", "--aggregate")
    message = message.replace("interaction=True", "--interaction")
    message = message.replace("forecast(..., exposure=)", "--future-exposure FILE")
    message = message.replace(", or leave them out with periods= or ages=", "")
    message = message.replace("as_written=True", "--as-written")
    return message.replace("overwrite=True", "--overwrite")


def _mapping_as_flags(match: re.Match[str]) -> str:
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
    return " ".join(f"{flag_of(match['keyword'])} {pair}" for pair in pairs)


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


def _keyword_as_flag(match: re.Match[str]) -> str:
    """`ages=(15, 49)` becomes `--ages 15-49`, and `per=100_000` becomes `--per 100000`."""
    value = re.sub(r"^\((.*), (.*)\)$", r"\1-\2", match["value"] or "")
    is_text = value.startswith(('"', "'"))
    value = value.strip('"') if is_text else value.replace("_", "")
    return f"{flag_of(match['keyword'])} {value}".strip()


def flag_of(keyword: str) -> str:
    return "--" + keyword.replace("_", "-")
