"""The text of a Stan program: its includes, blocks and declarations, and places in it."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from apcstan.errors import InputError

Origin = tuple[Path, int]  # a file, and a line in it

GENERATED = "generated quantities"
_BLOCKS = (
    "functions",
    "data",
    "transformed data",
    "parameters",
    "transformed parameters",
    "model",
    GENERATED,
)
_STRING_OR_COMMENT = re.compile(r'(?P<string>"[^"\n]*")|//[^\n]*|/\*.*?\*/', re.DOTALL)
_STRING_OR_BRACE = re.compile(r'"[^"\n]*"|[{}]')
_INCLUDE = re.compile(r'#include\s+(?:"([^"]+)"|<([^>]+)>|(\S+))')
_DECLARATION = re.compile(
    r"(?:array\s*\[(?P<array>.*?)\]\s*)?(?P<kind>\w+\b(?:\s*\(.*\))?)\s*(?:<(?P<bounds>.*)>)?"
    r"\s*(?:\[(?P<size>.*)\])?\s*(?P<names>\b\w+(?:\s*,\s*\w+)*)",
    re.DOTALL,
)

# How the messages of a running program name what they are about.
_VARIABLE_IN_MESSAGE = re.compile(r"(?:check: |variable name=|variable )(\w+)")
_FUNCTION_IN_MESSAGE = re.compile(
    r"unsupported function (?P<unsupported>\w+)|(?P<stem>\w+?)(?:_lu?p[dm]f|(?P<rng>_rng))?:"
)


@dataclass(frozen=True)
class Declaration:
    name: str
    kind: str  # such as "int", "vector" or "simplex"
    bounds: str  # without spaces
    array: tuple[str, ...]  # the expressions for an array's dimensions
    size: tuple[str, ...]  # and for those of a vector or a matrix
    offset: int  # in the program's text

    def code(self, bounded: bool) -> str:
        """The declaration in Stan, with or without its bounds."""
        kind = self.kind
        if self.bounds and bounded:
            kind += f"<{self.bounds}>"
        if self.size:
            kind += f"[{', '.join(self.size)}]"
        if self.array:
            kind = f"array[{', '.join(self.array)}] {kind}"
        return f"{kind} {self.name};"


@dataclass(frozen=True, eq=False)
class Program:
    """`text` has the includes in place and no comments. `origins` has one for each line."""

    path: Path
    library: Path
    text: str
    origins: tuple[Origin, ...]
    includes: Mapping[str, Path]

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """Where the body of each block is."""
        blocks = {}
        depth = 0
        name = ""
        body_start = 0
        last_end = 0
        for match in _STRING_OR_BRACE.finditer(self.text):
            if match[0] == "{":
                if depth == 0:
                    name = " ".join(self.text[last_end : match.start()].split())
                    body_start = match.end()
                depth += 1
            elif match[0] == "}":
                depth -= 1
                if depth == 0:
                    blocks[name] = slice(body_start, match.start())
                    last_end = match.end()
        return blocks

    def body(self, block: str) -> str:
        return self.text[self.blocks[block]] if block in self.blocks else ""

    def declarations(self, block: str) -> dict[str, Declaration]:
        """The variables of the data block or the parameters block."""
        return self._declarations[block]

    @cached_property
    def _declarations(self) -> dict[str, dict[str, Declaration]]:
        return {block: self._parse_declarations(block) for block in ("data", "parameters")}

    def _parse_declarations(self, block: str) -> dict[str, Declaration]:
        declarations = {}
        for statement in re.finditer(r"[^;\s][^;]*", self.body(block)):
            match = _DECLARATION.fullmatch(statement[0].strip())
            if not match:
                continue
            for name in re.findall(r"\w+", match["names"]):
                declarations[name] = Declaration(
                    name,
                    kind=match["kind"],
                    bounds="".join((match["bounds"] or "").split()),
                    array=_arguments(match["array"]),
                    size=_arguments(match["size"]),
                    offset=self.blocks[block].start + statement.start(),
                )
        return declarations

    def with_blocks(self, bodies: Mapping[str, str]) -> "Program":
        """The program with these blocks' bodies. Its lines stay where they were, if theirs do."""
        text = ""
        last_end = 0
        for name in _BLOCKS:
            if name in self.blocks:
                span = self.blocks[name]
                heading = self.text[last_end : span.start]
                old_body = self.text[span]
                body = bodies.get(name, old_body)
                lost_lines = old_body.count("\n") - body.count("\n")
                text += heading + body + "\n" * lost_lines + "}"
                last_end = span.stop + 1
            elif name in bodies:
                text += f" {name} {{ {bodies[name]} }} "
        return replace(self, text=text)

    def without_generated(self) -> "Program":
        return self.with_blocks({GENERATED: ""})

    def fingerprint(self, *extra: str) -> str:
        return hashlib.sha256("\0".join([self.text, *extra]).encode()).hexdigest()[:24]

    def place(self, line: int) -> str:
        """The user's file and line, for a line of `text` counted from 1."""
        path, line_in_file = self.origins[min(line, len(self.origins)) - 1]
        return f"{path}, line {line_in_file}"

    def place_of_offset(self, offset: int) -> str:
        """The user's file and line, for a character of `text`."""
        return self.place(self.text.count("\n", 0, offset) + 1)

    def places(self, offsets: Iterable[int]) -> str:
        """The user's files and lines for these characters of `text`, or with none the file."""
        return " or ".join(dict.fromkeys(map(self.place_of_offset, offsets))) or str(self.path)

    def locate(self, message: str) -> str:
        """A message from a running program, with the lines that it may be about."""
        located = f"{self.places(self.offsets_of(message))}: {message}"
        if "unknown data variable" in message:
            located += ". Give it in stan_data=."
        return located

    def offsets_of(self, message: str) -> list[int]:
        """The places in `text` that a message from a running program may be about."""
        return self._declarations_in(message) or self._calls_in(message) or self._quotes_in(message)

    def _declarations_in(self, message: str) -> list[int]:
        """Where the data variable that a message names is declared."""
        data = self.declarations("data")
        variable = _VARIABLE_IN_MESSAGE.search(message)
        if variable and variable[1] in data:
            return [data[variable[1]].offset]
        return []

    def _calls_in(self, message: str) -> list[int]:
        """Where the function that a message names is called."""
        function = _FUNCTION_IN_MESSAGE.search(message)
        if not function:
            return []
        name = function["unsupported"] or function["stem"]
        suffix = function["rng"] or "(?:_lu?p[dm]f)?"
        return [call.start() for call in re.finditer(rf"\b{name}{suffix}\s*\(", self.text)]

    def _quotes_in(self, message: str) -> list[int]:
        """Where the strings that a message repeats are, as it does those of a `reject`."""
        strings = re.finditer(r'"([^"\n]{4,})"', self.text)
        return [string.start() for string in strings if string[1] in message]


def load(path: Path, library: Path) -> Program:
    """Includes are sought beside the program, then in `library`, then in the working folder."""
    includes: dict[str, Path] = {}

    def lines(file: Path, open_files: tuple[Path, ...]) -> Iterator[tuple[str, Origin]]:
        for number, line in enumerate(without_comments(text(file)).split("\n"), 1):
            origin = (file, number)
            while match := _INCLUDE.search(line):
                name = match[1] or match[2] or match[3]
                included = _find(name, (path.parent, library, Path.cwd()))
                if included is None or included in open_files:
                    break  # Stan reports it
                includes[name] = included
                yield line[: match.start()], origin
                yield from lines(included, (*open_files, included))
                line = line[match.end() :]
            yield line, origin

    texts, origins = zip(*lines(path, (path,)), strict=True)
    return Program(path, library, "\n".join(texts), origins, includes)


def _find(name: str, folders: Iterable[Path]) -> Path | None:
    for folder in folders:
        if (folder / name).is_file():
            return (folder / name).resolve()
    return None


def text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read the Stan file {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        raise InputError(f"The Stan file {path} is not UTF-8 text. Save it as UTF-8.") from error


def without_comments(code: str) -> str:
    """Each comment gives way to its line breaks, or to a space, so that no line moves."""

    def replacement(match: re.Match[str]) -> str:
        if match["string"]:
            return match["string"]
        line_breaks = match[0].count("\n")
        return "\n" * line_breaks if line_breaks else " "

    return _STRING_OR_COMMENT.sub(replacement, code)


def files(program: Program) -> list[Path]:
    """The program and all that it includes."""
    return [program.path, *program.includes.values()]


def _arguments(listed: str | None) -> tuple[str, ...]:
    """The expressions between commas, apart from those inside brackets."""
    expressions = [""]
    depth = 0
    for character in " ".join((listed or "").split()):
        if character in "([{":
            depth += 1
        elif character in ")]}":
            depth -= 1
        if character == "," and depth == 0:
            expressions.append("")
        else:
            expressions[-1] += character
    return tuple(expression.strip() for expression in expressions if expression)
