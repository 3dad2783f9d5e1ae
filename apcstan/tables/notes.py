"""What a reader has assumed or set aside on the way."""

from dataclasses import dataclass, field

from apcstan.errors import DataWarning, warn


@dataclass
class Notes:
    """All notes are printed with the table. Cautions are also warned of, once it has been read."""

    texts: dict[str, bool] = field(default_factory=dict)

    def add(self, text: str) -> None:
        self.texts.setdefault(text, False)

    def caution(self, text: str) -> None:
        self.texts[text] = True

    def close(self) -> tuple[str, ...]:
        if cautions := [text for text, serious in self.texts.items() if serious]:
            warn(" ".join(cautions), DataWarning)
        return tuple(self.texts)
