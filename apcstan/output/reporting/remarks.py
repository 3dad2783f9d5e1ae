"""`Remarks`: what a report's own calculations have to say, kept for the page's reader."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from apcstan.errors import ApcWarning, DataWarning, InputError
from apcstan.summaries import caveats

Result = TypeVar("Result")


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)  # on the data, for beside the figures
    warnings: list[str] = field(default_factory=list)  # for the top of the page

    def hear(self, work: Callable[[], Result]) -> Result:
        """Do the work, and keep apcstan's warnings."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ApcWarning)
            result = caveats.say_once(work)
        for warning in caught:
            if not issubclass(warning.category, ApcWarning):
                warnings.warn(warning.message, stacklevel=2)
                continue
            texts = self.notes if warning.category is DataWarning else self.warnings
            if str(warning.message) not in texts:
                texts.append(str(warning.message))
        return result

    def attempt(self, work: Callable[[], Result]) -> Result | None:
        """As `hear`, for a part that the page can do without. A refusal becomes a note."""
        try:
            return self.hear(work)
        except InputError as error:
            self.notes.append(str(error))
            return None
