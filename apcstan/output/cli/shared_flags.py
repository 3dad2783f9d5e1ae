"""The flags that commands share, and their translation to and from Python's keywords."""

import ast
import inspect
import re
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from apcstan.models.families import CODES
from apcstan.reading.reader import read
from apcstan.sampling import engine_choice

READ = list(inspect.signature(read).parameters)[1:]
PATH = click.Path(path_type=Path)
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _all(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _pairs(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> Any:
    pairs = [text.partition("=") for text in texts]
    if not all(name and sign for name, sign, _ in pairs) or len({p[0] for p in pairs}) < len(pairs):
        if option.name == "scale":
            raise click.BadParameter("write ROLE=NUMBER, once for each role, as in exposure=1000.")
        raise click.BadParameter("write COLUMN=VALUE, once for each column, as in sex=Female.")
    return {name: value for name, _, value in pairs} or None


def _meanings(context: click.Context, _: click.Parameter, texts: tuple[str, ...]) -> Any:
    # Either side may have <= or >= in it, as in ">=85=85+".
    pairs = [re.fullmatch(r"(.*?(?<![<>]))=(.+)", text) for text in texts]
    meanings = {pair[1]: pair[2] for pair in pairs if pair}
    if len(meanings) < len(pairs):
        raise click.BadParameter("write LABEL=MEANING, once for each label, as in Infant=0.")
    return meanings or None


def _json_or_path(context: click.Context, _: click.Parameter, text: str | None) -> Any:
    return text if text is None or text.lstrip().startswith(("{", "[")) else Path(text).expanduser()


def _columns(context: click.Context, _: click.Parameter, texts: tuple[str, ...]) -> Any:
    return list(texts) or None


def _range(context: click.Context, option: click.Parameter, text: str | None) -> Any:
    if text and text.isdigit() and (context.command.name, option.name) == ("forecast", "periods"):
        raise click.BadParameter(
            "it picks the years to fit, as in 1970-2019. Say how far to forecast with --horizon."
        )
    if text and not re.fullmatch(r"\d+(\.\d+)?[-:,]\d+(\.\d+)?", text):
        raise click.BadParameter("write the first and the last, as in 15-49.")
    return tuple(map(float, re.split("[-:,]", text))) if text else None


where = click.option(
    "--where",
    multiple=True,
    callback=_pairs,
    metavar="COLUMN=VALUE",
    help="Pick one population.",
)
decoding = _all(
    click.option("--sheet", help="The sheet of a workbook."),
    click.option("--encoding", help="Of a text file, such as cp1250."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
)

reading = _all(
    click.argument("file", type=PATH),
    click.argument("second", metavar="[EXPOSURE_FILE]", type=PATH, required=False),
    click.option("--exposure-source", type=PATH, help="The same as EXPOSURE_FILE."),
    where,
    *(
        click.option(
            f"--{role}", metavar="COLUMN", help=f"The {role} column; found by name if omitted."
        )
        for role in ("age", "period", "cohort", "events", "exposure", "rate")
    ),
    click.option("--outcome", metavar="COLUMN", help="Any real values, modelled as they stand."),
    click.option("--per", type=float, help="The unit of the rates, such as 100000."),
    *(
        click.option(
            f"--{term}s", callback=_range, metavar="FIRST-LAST", help=f"The {term}s to keep."
        )
        for term in ("age", "period")
    ),
    *(
        click.option(f"--{term}-width", type=float, help=f"Merge {term}s to this many years.")
        for term in ("age", "period")
    ),
    click.option(
        "--labels",
        multiple=True,
        callback=_meanings,
        metavar="LABEL=MEANING",
        help="Your own reading of an age or period label, as Infant=0. Repeat it for each.",
    ),
    click.option(
        "--scale",
        multiple=True,
        callback=_pairs,
        metavar="ROLE=NUMBER",
        help="What one unit of a count stands for, as exposure=1000. It overrules the file.",
    ),
    decoding,
)

drift_share = click.option(
    "--drift-share", type=float, help="The share of the trend called period (0.5)."
)
modelling = _all(
    click.option(
        "--family", type=click.Choice(list(CODES)), help="For counts, poisson by default."
    ),
    click.option("--prior", help="rw2 (default), rw1, iid, or a JSON object of named priors."),
    drift_share,
)


def sampling(method: str) -> Decorator:
    return _all(
        click.option(
            "--method", type=click.Choice(["nuts", "laplace"]), help=f"{method} by default."
        ),
        click.option("--chains", type=int, help="4 by default."),
        click.option("--draws", type=int, help="In each chain (1000)."),
        click.option("--warmup", type=int, help="Iterations before the draws."),
        click.option("--target-acceptance", type=float, help="Raise it against divergences."),
        click.option("--retry/--no-retry", default=None, help="Once, if it has not converged."),
        click.option("--seed", type=int, help="Repeats a run exactly."),
        click.option("--engine", type=click.Choice(engine_choice.NAMES), help="auto by default."),
        click.option("--progress/--no-progress", default=None, help="By default, for long runs."),
    )


def covariate(text: str) -> Decorator:
    return click.option(
        "--covariate", "covariates", multiple=True, callback=_columns, metavar="COLUMN", help=text
    )


fitting = _all(modelling, sampling("nuts"))

joint = _all(
    click.option(
        "--strata",
        multiple=True,
        callback=_columns,
        metavar="COLUMN",
        help="Fit the groups of this column together. Repeat it for each column.",
    ),
    covariate("A column that helps to explain the rates. Repeat it for each."),
)

model = click.option("--model", help="apc (default), ap, ac, a, ridge or ridge_separate.")
edited = _all(
    click.option("--stan-file", type=PATH, help="An edited program; see `apcstan stan copy`."),
    click.option(
        "--stan-data",
        callback=_json_or_path,
        metavar="JSON",
        help="The data that the program adds: a JSON file, or a JSON object.",
    ),
)
program = _all(model, joint, edited)

_PROB = click.FloatRange(0, 1, min_open=True, max_open=True)
probability = click.option("--prob", type=_PROB, default=0.95, help="Of the intervals (0.95).")
overwrite = click.option("--overwrite", is_flag=True, help="Replace files that exist.")
output = _all(
    click.option("--out", type=PATH, help="A .csv or .json file; standard output by default."),
    click.option(
        "--format",
        "form",
        type=click.Choice(["csv", "json"]),
        help="By default, as --out ends, or csv.",
    ),
    overwrite,
)

_FLAGS = [*READ, "family", "prior", "drift_share", "method", "draws", "warmup", "target_acceptance"]
_FLAGS += ["engine", "model", "stan_file", "damping", "strata", "to", "to_age", "lookback"]
_FLAGS += ["horizon", "terms", "weights", "weight_kind", "cohort_width", "age_degree"]


def in_flags(message: str) -> str:
    """A message that names Python's keywords, with the command line's flags in their place."""

    def pairs(match: re.Match[str]) -> str:
        try:
            items = ast.literal_eval(match[2]).items()
        except (SyntaxError, ValueError, AttributeError):
            return match[0]
        return " ".join(f"--{match[1]} {shlex.quote(f'{name}={value}')}" for name, value in items)

    def flag(match: re.Match[str]) -> str:
        value = re.sub(r"^\((.*), (.*)\)$", r"\1-\2", match[2] or "")
        value = value.strip('"') if value[:1] in "\"'" else value.replace("_", "")
        return f"--{match[1].replace('_', '-')} {value}".strip()

    message = re.sub(r"(where|labels|scale)=(\{.*?['\"\d]\})", pairs, message)
    message = message.replace('covariates="last"', "--future-covariates last")
    message = message.replace("covariates=future", "--future-covariates FILE")
    message = re.sub(r"(?<=[ (])covariates=(?![\w\[])", "--covariate", message)
    message = re.sub(
        r"shocks=\[(.*?)\]", lambda m: "--shocks " + re.sub("['\" ]", "", m[1]), message
    )
    message = message.replace("shocks=", "--shocks")
    message = re.sub(r'method="(damped|model)"', r"--forecast-method \1", message)
    message = message.replace("use regress()", "use `apcstan regress FILE OUTCOME`")
    message = re.sub(r"(?<=[ (])interactions=(?![\w{])", "--interaction", message)
    message = message.replace("overwrite=True", "--overwrite")
    values = r""""[^"]*"|'[^']*'|\([^)]*\)|[\d_]+(?:\.\d+)?"""
    pattern = rf"(?<=[ (])(?<!--where )(?<!--labels )(?<!--scale )({'|'.join(_FLAGS)})=({values})?"
    return re.sub(pattern, flag, message).replace("(exposure_source)", "after this one")
