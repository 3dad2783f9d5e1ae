"""What a reader has assumed or set aside on the way."""

from dataclasses import dataclass, field

from apcstan.errors import DataWarning, warn


@dataclass
class Notes:
    """All notes are printed with the table. Cautions are also warned of, once it has been read."""

    texts: dict[str, bool] = field(default_factory=dict)  # each note, and whether it is a caution
    guessed_age_ends: set[float] = field(default_factory=set)  # of a last age, as 90 for "85"
    quiet: bool = False  # no warning: a batch puts each table's notes in its row

    def add(self, text: str, caution: bool = False) -> None:
        """Add a note once. One that has been a caution stays so."""
        self.texts[text] = caution or self.texts.get(text, False)

    def caution(self, text: str) -> None:
        self.add(text, caution=True)

    def close(self) -> tuple[str, ...]:
        """Warn of the cautions, and return all the notes."""
        cautions = [text for text, is_caution in self.texts.items() if is_caution]
        if cautions and not self.quiet:
            warn(" ".join(cautions), DataWarning)
        return tuple(self.texts)
