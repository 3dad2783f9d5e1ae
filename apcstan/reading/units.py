"""Sizes in words or figures, as in "per 10^5" and "en milliers": understood, or known not to be."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from math import prod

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
    rf"(?P<after>(?:[ -]?(?:{_WORD})(?!{_LETTER}))*)(?:'?s\b)?"
    rf"|(?<!{_LETTER})(?P<words>(?:(?:ten |十)?(?:{_WORD})(?!{_LETTER})(?: of |[ -])?)+)"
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
    before: str  # its line up to it


@lru_cache(maxsize=4096)
def sizes(text: str) -> tuple[Size, ...]:
    """Everything in a text that is a unit or may be one. Years, ranges and codes are not."""
    found = []
    for line in _plain(text).split("\n"):
        for match in _SIZE.finditer(line):
            before, after = line[: match.start()], line[match.end() :]
            if reading := _read(match, before, after):
                clause = _CLAUSE.split(before)[-1] + " " + _CLAUSE.split(after)[0]
                found.append(Size(match[0].strip(), *reading, clause, before))
    return tuple(found)


def mentioned(text: str) -> bool:
    return any(size.kind != "number" for size in sizes(text))


def stated(text: str, kind: str) -> float | None:
    """The one size of this kind that a text gives."""
    values = {size.value for size in sizes(text) if size.kind == kind}
    return values.pop() if len(values) == 1 else None


def _plain(text: str) -> str:
    text = re.sub("(?<=10)(?=[²³⁴-⁹])|<sup>", "^", text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    text = unicodedata.normalize("NFC", bare).lower()
    text = re.sub(r"[_\t ]+|(?<=[a-z])\.(?=[a-z\d])", " ", re.sub("[’\u2018`]", "'", text))
    return re.sub(r"\b(per|in|x)-", r"\1 ", text)


def _read(match: re.Match[str], before: str, after: str) -> tuple[float | None, str] | None:
    if share := match["share"]:
        if re.search(r"\d ?$", before):  # as in 95% interval
            return None
        return (None if len(share) == 2 else 1e3 if "‰" in share or "mil" in share else 1e2), "per"
    per = _PER.search(before) or re.match("人?(対|当|あたり)|명? ?당", after)
    kind = "per" if per else "times" if _TIMES.search(before) else "bare"
    # As in "pour cent mille", where the word between is part of the number.
    if match["vague"] or (match["words"] and not per and _PER.search(re.sub(r"\w+ $", "", before))):
        return None, kind
    words = match["words"] or match["after"]
    value = prod(
        size ** len(re.findall(rf"(?<!{_LETTER})(?:{pattern})(?!{_LETTER})", words + " hab"))
        for size, pattern in _WORDS.items()
    )
    value *= (10 if re.search(r"\bten |十", words) else 1) * (1e3 if match["k"] else 1)
    if not (figure := match["figure"]):
        named = re.match(r" ?\w+ (study|islands|cohort)", " " + after) or after.startswith(
            "islands"
        )
        return value, "bare" if named else kind
    if power := re.fullmatch(r"(?:10 ?[\^*].*?|1e\+?0?)(\d)\D?", figure):
        return value * 10.0 ** int(power[1]), kind
    digits = re.sub(r"\D", "", figure)
    if re.fullmatch("(000)+", digits):
        return value * 10.0 ** len(digits), "per" if per else "times"
    # 10e5 is written for 10^5 as well as for a million, and 105 is 10^5 without its superscript.
    mangled = digits == "10" and re.match(r" ?(\^|\*\*)|[e -]\d(?!\d)", after)
    multiplied = re.search(r"(\bx|[×*]) ?$", before)
    if before.endswith("x") and len(digits) == 2 and digits != "10":
        return None  # a cause of death, as X60
    if mangled or (re.fullmatch("10[2-9]", digits) and (per or multiplied)):
        return None, kind
    number = value * float(digits)
    if value > 1 or re.fullmatch("10{3,9}", digits):
        if not re.fullmatch("10*", digits) or re.match(r"[.,]\d", after):
            return None, kind
        # Where a number leads prose, as in "1000 deaths were checked", it is a count.
        prose = kind == "times" and re.search(r"(^|[,:;] ?)$", before) and len(after.split()) > 2
        return number, "bare" if prose else kind
    if per and figure == "2000" and not before.endswith("/"):
        return None, kind
    if re.fullmatch(r"(1[6-9]|2[01])\d\d", figure) or re.match(r"[-–/:+]|\.\d| to \d", after):
        return None
    if before.endswith("/") and re.search(r"\d/$", before):
        return None
    trailed = re.match(r"\W+\d(?!\d)", after)
    if per and not re.match(r"[a-z]|\.? ?(year|jan|jul|dec|dez)", after):
        return (number if re.fullmatch("10*", digits) and not trailed else None), kind
    alone = re.search(r"([(\[]|\bin )$", before) and re.match(r"[)\]]|$", after)
    if re.fullmatch("10{1,2}", digits) and (multiplied or (alone and digits == "100")):
        return number, kind
    if multiplied and not re.search(r"\d ?x ?$", before):
        return (1.0 if digits == "1" else None), kind
    coded = re.search(rf"({_LETTER}|[-–/:<>]|icd |covid |\d to )$", before)
    return None if coded or len(digits) < 2 else (None, "number")
