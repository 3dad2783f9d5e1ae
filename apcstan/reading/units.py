"""Parsing units such as "per 100,000" and "en milliers": understood, or known not to be."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import NamedTuple

_LONGEST_LINE = 2_000  # characters
_LONGEST_TEXT = 20_000
_MOST_LINES = 500
_MOST_DIGITS = 20
_CONTEXT = 200  # characters on either side of a size

# Without accents, as the text is.
_WORDS = {
    1e2: r"hundreds?|hundert|centaines|百",
    1e3: r"thousands?|thous|thsd?|ths|tausende?n?|tsd|milliers?|mille|mill?i?ares|milhares|miles|"
    r"mil(?= hab| pe| mu| nas| nac)|migliaia|mila|duizend\w*|tusen(?:tals?)?|tusind\w*|tuhat\w*|"
    r"tuhan\w+|tys|tysi\w+|tis|tisic\w*|ezer|ribu(?:an)?|nghin|тыс|тысяч\w*|тис|тисяч\w*|хил|"
    r"χιλιαδ\w+|千|천",
    1e4: r"万|萬",
    1e5: r"lakhs?|lacs",
    1e6: r"mill?i?[oj]o?n(?:s|es|en|er|i|e)?|milj[o]\w+|milhoes|milhao|mio|mln|млн|миллион\w*",
    1e7: r"crores?",
}
# These are of scale, and mean different sizes to different writers.
_VAGUE = (
    r"bill?ions?|billones|milliard\w*|mrd|bn|mn|mil|mill|dozens?|tens|亿|億|scaled|"
    r"(?:(?<=[(\[])|(?<=\bin ))(?:k|mm?|bin|mii)(?= ?[)\]]|$)|k$|"
    r"\w+(?:tausend|duizend|tusen|tusind)|(?:cento|dieci)mila"
)
_LETTER = r"[^\W\d_\u3000-\ud7ff]"  # Chinese, Japanese and Korean put no space round a word
_WORD = "|".join(_WORDS.values())
_FIGURE = r"10 ?(?:\^|\*\*) ?[({]?\d[)}]?|1e\+?0?\d|\d+(?:[,.' ]00)*(?:[,.' ]\d{3})+|\d+"
_SIZE = re.compile(
    rf"(?<![\d.])(?P<figure>{_FIGURE})(?!\d)(?P<k> ?k(?!{_LETTER}))?"
    rf"(?P<after>(?:[ -]?(?:{_WORD})(?!{_LETTER})){{0,4}})(?:'?s\b)?"
    rf"|(?<!{_LETTER})(?P<words>(?:(?:ten |十)?(?:{_WORD})(?!{_LETTER})(?: of |[ -])?){{1,4}})"
    rf"|(?<!{_LETTER})(?P<vague>{_VAGUE})(?!{_LETTER})"
    r"|(?P<share>[%‰]+|\b(?:per ?cent(?:age)?|prozent|pro ?mille|permille)\b)"
)
_PER = re.compile(
    r"(?:\b(?:per|pour|por|par|je|pro|pr|na|на|every|each|cada|ogni|auf)[.:]?|/|每|人口)"
    r" ?(?:a |one )?$"
)
_TIMES = re.compile(
    r"(?:\b(?:in|en|em|i|w|v|в|x|times|(?:units?|multiples)(?: of)?)|[×*(\[,:;=']|^) ?$"
)
_CLAUSE = re.compile(r"[()\[\];]|, |\. | and | und | et | y ")


@dataclass(frozen=True)
class Size:
    text: str
    value: float | None  # None where it is not understood
    kind: str  # "per" so many, "times" so many, "bare" if nothing says which, or a mere "number"
    clause: str  # the words round it
    before: str  # the words of its line up to it


class _Reading(NamedTuple):
    """The `value` and `kind` of a `Size`."""

    value: float | None
    kind: str


@lru_cache(maxsize=4096)
def sizes(text: str) -> tuple[Size, ...]:
    """Everything in a text that is a unit or may be one. Years, ranges and codes are not."""
    all_sizes = []
    for line in _normalise(scanned_part(text)).split("\n"):
        for match in _SIZE.finditer(line):
            before = line[max(0, match.start() - _CONTEXT) : match.start()]
            after = line[match.end() : match.end() + _CONTEXT]
            reading = _read_size(match, before, after)
            if reading is not None:
                clause = _CLAUSE.split(before)[-1] + " " + _CLAUSE.split(after)[0]
                size = Size(match[0].strip(), reading.value, reading.kind, clause, before)
                all_sizes.append(size)
    return tuple(all_sizes)


def scanned_part(text: str) -> str:
    """As much of a title or of footnotes as is searched for words. The rest can only be data."""
    if len(text) <= _LONGEST_LINE:
        return text
    lines = text.split("\n", _MOST_LINES)[:_MOST_LINES]
    return "\n".join(line[:_LONGEST_LINE] for line in lines)[:_LONGEST_TEXT]


def mentions_unit(text: str) -> bool:
    return any(size.kind != "number" for size in sizes(text))


def stated_size(text: str, kind: str) -> float | None:
    """The one size of this kind that a text gives."""
    values = {size.value for size in sizes(text) if size.kind == kind}
    return values.pop() if len(values) == 1 else None


def without_accents(text: str) -> str:
    decomposed = unicodedata.normalize("NFKD", text)
    return "".join(char for char in decomposed if not unicodedata.combining(char))


def _normalise(text: str) -> str:
    """Lower case without accents, with ^ before a power and one space between words."""
    text = re.sub("(?<=10)(?=[²³⁴-⁹])|<sup>", "^", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    text = unicodedata.normalize("NFC", without_accents(text)).lower()
    text = re.sub("[’\u2018`]", "'", text)
    text = re.sub(r"[_\t ]+|(?<=[a-z])\.(?=[a-z\d])", " ", text)
    return re.sub(r"\b(per|in|x)-", r"\1 ", text)


def _read_size(match: re.Match[str], before: str, after: str) -> _Reading | None:
    """A match of `_SIZE`, judged by the text on either side. None if it is surely no unit."""
    if match["share"]:
        return _read_share(match["share"], before)
    kind = _kind(before, after)
    if match["vague"]:
        return _Reading(None, kind)
    # As in "pour cent mille", where the word between is part of the number.
    if match["words"] and kind != "per" and _PER.search(re.sub(r"\w+ $", "", before)):
        return _Reading(None, kind)
    multiplier = _size_of_words(match["words"] or match["after"])
    if match["k"]:
        multiplier *= 1e3
    if match["figure"]:
        return _read_figure(match["figure"], multiplier, kind, before, after)
    # As in the Million Women Study, and the Thousand Islands.
    is_name = re.match(r" ?\w+ (study|islands|cohort)", " " + after) or after.startswith("islands")
    return _Reading(multiplier, "bare" if is_name else kind)


def _read_share(share: str, before: str) -> _Reading | None:
    """Per cent or per mille, as a sign or in words."""
    if re.search(r"\d ?$", before):  # as in 95% interval
        return None
    if len(share) == 2:  # two signs, as in %%
        return _Reading(None, "per")
    per_mille = "‰" in share or "mil" in share
    return _Reading(1e3 if per_mille else 1e2, "per")


def _kind(before: str, after: str) -> str:
    if _PER.search(before) or re.match("人?(対|当|あたり)|명? ?당", after):
        return "per"
    return "times" if _TIMES.search(before) else "bare"


def _size_of_words(words: str) -> float:
    """The product of words such as "hundred thousand", which is 1 where there are none."""
    text = words + " hab"  # "mil" is a thousand only before a word for people
    product = prod(
        size ** len(re.findall(rf"(?<!{_LETTER})(?:{pattern})(?!{_LETTER})", text))
        for size, pattern in _WORDS.items()
    )
    return product * 10 if re.search(r"\bten |十", words) else product


def _read_figure(
    figure: str, multiplier: float, kind: str, before: str, after: str
) -> _Reading | None:
    """A size in figures. `multiplier` is that of the words after it, as in "100 thousand"."""
    if power := re.fullmatch(r"(?:10 ?[\^*].*?|1e\+?0?)(\d)\D?", figure):
        return _Reading(multiplier * 10.0 ** int(power[1]), kind)
    digits = re.sub(r"\D", "", figure)
    if len(digits) > _MOST_DIGITS:
        return None
    if re.fullmatch("(000)+", digits):  # as in '000
        return _Reading(multiplier * 10.0 ** len(digits), "per" if kind == "per" else "times")
    if before.endswith("x") and len(digits) == 2 and digits != "10":
        return None  # a cause of death, as X60
    # 10e5 is written for 10^5 as well as for a million, and 105 is 10^5 without its superscript.
    if digits == "10" and re.match(r" ?(\^|\*\*)|[e -]\d(?!\d)", after):
        return _Reading(None, kind)
    if re.fullmatch("10[2-9]", digits) and (kind == "per" or _ends_in_times_sign(before)):
        return _Reading(None, kind)
    if multiplier > 1 or re.fullmatch("10{3,9}", digits):
        if not re.fullmatch("10*", digits) or re.match(r"[.,]\d", after):
            return _Reading(None, kind)
        # Where a number leads prose, as in "1000 deaths were checked", it is a count.
        is_prose = kind == "times" and re.search(r"(^|[,:;] ?)$", before) and len(after.split()) > 2
        return _Reading(multiplier * float(digits), "bare" if is_prose else kind)
    return _read_other_figure(figure, digits, kind, before, after)


def _read_other_figure(
    figure: str, digits: str, kind: str, before: str, after: str
) -> _Reading | None:
    """A figure that is no large power of ten, and so is more often a year, a range or a code."""
    is_per = kind == "per"
    if is_per and figure == "2000" and not before.endswith("/"):
        return _Reading(None, kind)
    is_year = re.fullmatch(r"(1[6-9]|2[01])\d\d", figure)
    begins_range = re.match(r"[-–/:+]|\.\d| to \d", after)
    follows_slashed_number = before.endswith("/") and re.search(r"\d/$", before)
    if is_year or begins_range or follows_slashed_number:
        return None
    if is_per and not re.match(r"[a-z]|\.? ?(year|jan|jul|dec|dez)", after):
        may_have_power = re.match(r"\W+\d(?!\d)", after)
        is_clear = re.fullmatch("10*", digits) and not may_have_power
        return _Reading(float(digits) if is_clear else None, kind)
    multiplied = _ends_in_times_sign(before)
    alone = re.search(r"([(\[]|\bin )$", before) and re.match(r"[)\]]|$", after)
    if (multiplied and digits in ("10", "100")) or (alone and digits == "100"):
        return _Reading(float(digits), kind)
    if multiplied and not re.search(r"\d ?x ?$", before):
        return _Reading(1.0 if digits == "1" else None, kind)
    is_code = re.search(rf"({_LETTER}|[-–/:<>]|icd |covid |\d to )$", before)
    if is_code or len(digits) < 2:
        return None
    return _Reading(None, "number")


def _ends_in_times_sign(text: str) -> bool:
    return bool(re.search(r"(\bx|[×*]) ?$", text))
