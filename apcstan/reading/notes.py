"""What a reader has assumed or set aside on the way."""

from contextvars import ContextVar
from dataclasses import dataclass, field

from apcstan.errors import DataWarning, warn

# Set by a batch, which puts each table's notes in its row.
QUIET = ContextVar("quiet", default=False)


@dataclass
class Notes:
    """All notes are printed with the table. Cautions are also warned of, once it has been read."""

    texts: dict[str, bool] = field(default_factory=dict)
    unended: set[float] = field(default_factory=set)  # guessed ends of a last age, as 90 for "85"

    def add(self, text: str) -> None:
        self.texts.setdefault(text, False)

    def caution(self, text: str) -> None:
        self.texts[text] = True

    def close(self) -> tuple[str, ...]:
        cautions = [text for text, serious in self.texts.items() if serious]
        if cautions and not QUIET.get():
            warn(" ".join(cautions), DataWarning)
        return tuple(self.texts)
