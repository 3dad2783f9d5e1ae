"""The flags that commands share."""

import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import click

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


def parse_pairs(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> dict[str, str] | None:
    if option.name == "scale":
        advice = "write ROLE=NUMBER, once for each role, as in exposure=1000."
    else:
        advice = "write COLUMN=VALUE, once for each column, as in sex=Female."
    if option.name == "where" and "strata" in [other.name for other in context.command.params]:
        advice += " To list several values, name their column with --strata or --sum-over too."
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
    """A column that is added up, or tells populations apart, may come again to list its values."""
    options = ("sum_over", "strata", "by")
    listable = [name for option in options for name in _names_given(context, option)]
    lists: dict[str, list[str]] = {}
    names = [text.partition("=")[0] for text in texts]
    others = []
    for name, text in zip(names, texts, strict=True):
        if name in listable and names.count(name) > 1:
            lists.setdefault(name, []).append(text.partition("=")[2])
        else:
            others.append(text)
    return {**(parse_pairs(context, option, tuple(others)) or {}), **lists} or None


def _names_given(context: click.Context, option: str) -> list[str]:
    """The columns of a flag that may be repeated. A summary's --by is one word, and no column."""
    names = context.params.get(option)
    return list(names) if isinstance(names, dict | list | tuple) else []


def parse_sums(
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


def parse_json_or_path(
    context: click.Context, option: click.Parameter, text: str | None
) -> str | Path | None:
    if text is None or text.lstrip().startswith(("{", "[")):
        return text
    return Path(text).expanduser()


def parse_columns(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> list[str] | None:
    return list(texts) or None


def _parse_aggregates(
    context: click.Context, option: click.Parameter, texts: tuple[str, ...]
) -> list[str] | None:
    return [] if texts == ("none",) else list(texts) or None


def parse_range(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[float, float] | None:
    if not text:
        return None
    forecasts = any(other.name == "ahead" for other in context.command.params)
    if text.isdigit() and forecasts and option.name == "periods":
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
        f"--{term}s", callback=parse_range, metavar="FIRST-LAST", help=f"The {term}s to keep."
    )


where = click.option(
    "--where",
    multiple=True,
    callback=_parse_where,
    metavar="COLUMN=VALUE",
    help="Pick one population. Repeat it to list the values of a --strata or --sum-over column.",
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
        callback=parse_pairs,
        metavar="COLUMN=VALUE",
        help="Pick the rows of EXPOSURE_FILE, where they differ from those of --where.",
    ),
    click.option(
        "--sum-over",
        multiple=True,
        is_eager=True,  # --where looks at it
        callback=parse_sums,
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
        callback=parse_pairs,
        metavar="ROLE=NUMBER",
        help="What one unit of a count stands for, as exposure=1000. It overrules the file.",
    ),
    decoding,
)

drift_share = click.option(
    "--drift-share", type=float, help="The share of the trend called period (0.5)."
)
prior_only = click.option(
    "--prior-only", is_flag=True, default=None, help="Leave out the likelihood."
)
_family_and_prior = combine(
    click.option(
        "--family", type=click.Choice(choices.FAMILIES), help="For counts, poisson by default."
    ),
    click.option("--prior", help="rw2 (default), rw1, iid, or a JSON object of named priors."),
)
modelling = combine(_family_and_prior, drift_share)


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
        click.option("--cores", type=int, help="How many to use."),
        click.option("--seed", type=int, help="Repeats a run exactly."),
        click.option("--engine", type=click.Choice(choices.ENGINES), help="auto by default."),
        click.option("--progress/--no-progress", default=None, help="By default, for long runs."),
    )


def covariate(help_text: str) -> Decorator:
    return click.option(
        "--covariate",
        "covariates",
        multiple=True,
        callback=parse_columns,
        metavar="COLUMN",
        help=help_text,
    )


fitting = combine(modelling, sampling("nuts"))

strata = combine(
    click.option(
        "--strata",
        multiple=True,
        is_eager=True,  # --where looks at it
        callback=parse_columns,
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
        callback=parse_columns,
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
)
strata_and_covariates = combine(
    strata, covariate("A column that helps to explain the rates. Repeat it for each.")
)
population = combine(
    click.option("--stratum", metavar="NAME", help="One of the strata, in place of each one."),
    click.option(
        "--total", is_flag=True, default=None, help="The strata added up, in place of each one."
    ),
)

model = combine(
    click.option("--model", help="apc (default), ap, ac, a, ridge or ridge_separate."),
    click.option("--interaction", is_flag=True, default=None, help="Let change differ by age."),
)
edited_program = combine(
    click.option("--stan-file", type=PATH, help="An edited program; see `apcstan stan copy`."),
    click.option(
        "--stan-data",
        callback=parse_json_or_path,
        metavar="JSON",
        help="The data that the program adds: a JSON file, or a JSON object.",
    ),
)
program = combine(model, strata_and_covariates, edited_program)
# A file and how to fit it, or a saved fit; and which of its populations is wanted.
fit_of_file = combine(reading, program, fitting, population)
# The same without --drift-share, which moves no rate.
rates_of_file = combine(reading, program, _family_and_prior, sampling("nuts"), population)


def probability(default: float = 0.95) -> Decorator:
    share = click.FloatRange(0, 1, min_open=True, max_open=True)
    return click.option(
        "--prob", type=share, default=default, help=f"Of the intervals ({default})."
    )


def table(names: Iterable[str]) -> Decorator:
    """The flag --table, whose first choice is the default."""
    first, *others = names
    choice = click.Choice([first, *others])
    return click.option("--table", type=choice, default=first, help=f"What to write ({first}).")


underlying = click.option(
    "--underlying", is_flag=True, help="Intervals for the underlying rates, not the observed."
)
page = combine(
    click.option("--title", help="Of the page. By default, the subject that the data name."),
    click.option("--credit", metavar="TEXT", help="A line on the page about the data's source."),
)
report = combine(
    click.option("--report", type=PATH, help="Write a page about the result here."), page
)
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
