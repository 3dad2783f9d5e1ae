"""Finding a Stan program, and which model's data it takes."""

from dataclasses import dataclass
from pathlib import Path

from apcstan.errors import InputError, check_choice
from apcstan.files import PathLike, bundled
from apcstan.models import released
from apcstan.sampling import source
from apcstan.sampling.source import Program

TERMS = {
    "apc": ("age", "period", "cohort"),
    "ap": ("age", "period"),
    "ac": ("age", "cohort"),
    "a": ("age",),
    "ridge": ("age", "period", "cohort"),
    "ridge_separate": ("age", "period", "cohort"),
}
JOINT = ("strata", "covariates")  # the arguments of fit that name columns
EXTENDED = (*JOINT, "interaction")  # apc, with what fit's argument of the same name adds


@dataclass(frozen=True)
class Choice:
    program: Program
    model: str  # the shipped program whose data it takes
    own_file: bool  # it is not one of those in stan/


def load_shipped(name: str) -> Program:
    """The program of this name in stan/."""
    library = bundled("stan")
    check_choice("model", name, sorted(path.stem for path in library.glob("*.stan")))
    return source.load(library / f"{name}.stan", library)


def choose(model: str, stan_file: PathLike | None, *, survey: bool = False) -> Choice:
    """The program that `model=` and `stan_file=` ask for, if it suits a survey or a table."""
    program = load_shipped(model)
    if stan_file is not None:
        program = source.load(Path(stan_file).expanduser().resolve(), program.library)
    if released.is_released(program):
        program = source.load(program.path, released.LIBRARY)

    own_file = stan_file is not None or model not in (*TERMS, *EXTENDED, "regression")
    if own_file:
        data_model = _recognise_model(program, survey)
    elif model in EXTENDED:
        data_model = "apc"
    else:
        data_model = model

    name = program.path.name
    if survey and data_model != "regression":
        raise InputError(f"{name} is a model of a table. Use apcstan.fit().")
    if not survey and data_model == "regression":
        raise InputError(f"{name} is a model of survey respondents. Use apcstan.regress().")
    return Choice(program, data_model, own_file)


def _recognise_model(program: Program, survey: bool) -> str:
    """The model whose data and priors the program declares."""
    declared = program.declarations("data")
    if "slope_priors" in declared or (survey and "observed" not in declared):
        return "regression"
    if "noise_gamma" in declared or "noise_shape" in declared:
        return "ridge_separate" if "cohort_penalty" in program.text else "ridge"
    declared_terms = tuple(
        term for term in TERMS["apc"] if f"{term}_order" in declared or f"{term}_gap" in declared
    )
    for model, terms in TERMS.items():
        if terms == declared_terms:
            return model
    return "apc"
