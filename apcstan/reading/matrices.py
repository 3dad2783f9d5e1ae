"""Matrices, with one time scale along the top and another down the side, to records."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, listing
from apcstan.reading import column_names, label_meanings, numbers
from apcstan.reading.body import Body, block_name, block_starts
from apcstan.reading.formats import Sheet
from apcstan.reading.notes import Notes
from apcstan.reading.raw_table import VALUE, RawTable
from apcstan.tables import labels

_WORD = r"[^\W\d_]+(?:[ _-][^\W\d_]+)*"


def split(head: str) -> tuple[str, str] | None:
    """A heading as a label and the words beside it, as in '1935 - 1939 events' or 'pop_1990'."""
    if labels.parse(head) or labels.is_date(head):
        return head, ""
    if len(head) > 80:
        return None
    if (match := re.fullmatch(rf"(.*?[\d+])[ _.]+({_WORD})", head)) and labels.parse(match[1]):
        return match[1], match[2]
    if (match := re.fullmatch(rf"({_WORD})[ _.]*(\d.*)", head)) and labels.parse(match[2]):
        return match[2], match[1]
    return None


def headings(texts: Sequence[str] | Array) -> dict[int, tuple[str, str]]:
    """The cells that are labels, by position. Words beside a label must recur: not 'Table 1'."""
    parts = {j: part for j, text in enumerate(texts) if (part := split(text))}
    uses = Counter(word for _, word in parts.values())
    parts = {j: part for j, part in parts.items() if not part[1] or uses[part[1]] > 1}
    words = {word for _, word in parts.values() if word}
    numbered = {j: text for j, text in enumerate(texts) if re.search(r"\d", text)}
    if len(words) > 1 or len(numbered) < 3 or set(numbered) <= set(parts):
        return parts
    # Headings in unknown words are handed on whole, to be judged beside one another.
    read = _labels(list(numbered.values()))
    whole = {j: (text, "".join(words)) for j, text in numbered.items() if text in read}
    return dict(sorted((parts | whole).items())) if set(whole) - set(parts) else parts


def _labels(texts: Sequence[str] | Array) -> dict[str, labels.Label]:
    distinct = list(dict.fromkeys(texts))
    pairs = zip(distinct, label_meanings.read_all(distinct), strict=True)
    return {text: label for text, label in pairs if label}


def is_axis(texts: Sequence[str]) -> bool:
    """Whether cells are mostly a run of ages or of years, and not a row of data."""
    heads = [label for label, _ in headings(texts).values()]
    parsed = list(_labels(heads).values())
    if len(parsed) < 2 or (len(heads) < 0.3 * len(texts) and not _is_run(parsed, texts)):
        return False
    firsts = [label.first for label in parsed]
    if not (max(firsts) <= 130 or (min(firsts) >= 1000 and max(firsts) < 3000)):
        return False
    if min(firsts) >= 1000 or sum(label.form != "point" for label in parsed) > 1:
        return True
    steps = np.diff(sorted(firsts))
    ordered = all(a < b for a, b in pairwise(firsts)) or all(a > b for a, b in pairwise(firsts))
    return len(parsed) > 2 and (ordered or len(set(steps)) <= 2) and steps.max() <= 25


def melt(
    sheet: Sheet, row: int, rows: Body, given: Mapping[str, object], across: str, notes: Notes
) -> RawTable:
    heads, body, lines = sheet.cells[row].copy(), rows.cells.copy(), rows.lines
    if not len(body):
        raise InputError(f"{sheet.name} has no rows of data under {listing(filter(None, heads))}.")
    above = sheet.cells[row - 1] if row else np.full(len(heads), "", object)
    if 0 in headings(heads) and not heads[-1] and (body[:, -1] != "").any():
        heads = np.roll(heads, 1)  # R writes no name over its row names
    first = min(headings(heads))
    valued = [any(map(numbers.is_value, column)) for column in body.T]
    while first > 1 and labels.is_aside(heads[first - 1]) and valued[first - 1]:
        first -= 1
    # Text under several headings tells their columns apart. Under one, it is the unit of all.
    under, unit = rows.units.copy(), ""
    if np.count_nonzero(under[first:] != "") > 1:
        heads[first:] = np.where(under[first:] != "", _filled(heads[first:]), heads[first:])
    else:
        under[first:], unit = "", " ".join(filter(None, rows.units))
    parts = headings(heads)
    last, own = max(parts), {word for _, word in parts.values()}
    for j in range(first, len(heads)):
        if j not in parts and heads[j] and valued[j]:
            # A total or a mistyped label: whoever parses the labels reports it.
            inside = j < last and not column_names.role_of(heads[j])
            if inside or labels.is_aside(heads[j]) or re.search(r"\d", heads[j]):
                parts[j] = heads[j], "".join(own) * (len(own) == 1)
    columns = sorted(parts)
    others = [j for j in range(len(heads)) if j not in parts and (body[:, j] != "").any()]
    titles = {j: heads[j] or under[j] or above[j] for j in others}
    side = _side(sheet, body, {j: t for j, t in titles.items() if j < first} or titles, given)
    strata = {}
    for j in (j for j in others if j != side):
        title, filled = titles[j] or f"column {j + 1}", body[:, j] != ""
        figures = np.mean([numbers.is_value(text) for text in body[filled, j][:200]]) > 0.5
        if j > first and (body[filled, j] == body[filled, side]).mean() >= 0.8:
            continue  # the row labels again
        if j > first and figures and not heads[j]:
            raise InputError(
                f"{sheet.name}, {sheet.unit} {lines[positions(filled)[0]]}, has a value in column "
                f"{j + 1}, which has no heading. Label the column, or remove it."
            )
        if j >= first - 1 and figures and _may_be_values(title, body[:, j], body[:, side]):
            notes.caution(
                f"The column {title!r} holds numbers and was not used, since its heading is no "
                "age or year. If they belong in the table, say which with labels=."
            )
        if j > first and (column_names.role_of(title) or column_names.is_value(title)):
            notes.add(f"The column {title!r} was not used.")
            continue
        starts = block_starts(body[:, j], title, [body[:, side]], notes)
        title = "sex" if not heads[j] and block_name(body[:, j]) == "sex" else title
        strata[title] = body[:, j] if starts is None else body[starts, j]
    if (starts := block_starts(body[:, side], "period", list(strata.values()), notes)) is not None:
        body[:, side] = body[starts, side]
    if rows.blocks is not None:
        strata = {block_name(rows.blocks): rows.blocks} | strata
    tops = [parts[j][0] for j in columns]
    words = [parts[j][1] or under[j] for j in columns]
    if len(set(zip(tops, words, strict=True))) < len(tops):
        words = [f"{a} {w}".strip() for a, w in zip(_filled(above)[columns], words, strict=True)]
    hints = [across, *set(words), *(above[columns] if row else [])]
    down, along = _terms(sheet.name, titles[side], body[:, side], hints, tops, given)
    records = {down: np.repeat(body[:, side], len(columns)), along: np.tile(tops, len(body))}
    if len(set(words)) > 1:
        sexes = all(column_names.is_sex(word) for word in words)
        records["sex" if sexes else "group"] = np.tile(words, len(body))
    for title, column in strata.items():
        records.setdefault(title, np.repeat(column, len(columns)))
    records[VALUE] = body[:, columns].ravel()
    frame = pd.DataFrame(records, index=np.repeat(lines, len(columns)), dtype=object)
    corner = " ".join([unit, *heads[:first], *under[:first], *(words[:1] * (len(set(words)) == 1))])
    return RawTable(
        sheet.name,
        frame,
        f"matrix, {down}s in rows and {along}s in columns",
        sheet.unit,
        sheet.separator,
        heading=corner,
        axes=(down, along),
        measure=column_names.subject(corner),
        per=column_names.per_in(corner),
    )


def _may_be_values(title: str, column: Array, side: Array) -> bool:
    """Whether numbers beside a matrix may be a part of it, and are not codes or row numbers."""
    patterns = [*column_names.STRATA.values(), r"\b(index|notes?|flags?|no)\b"]
    if column_names.is_code(title) or any(
        re.search(p, column_names.words(title)) for p in patterns
    ):
        return False
    counting = all(a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(column))
    constant = 1 < len(set(column)) <= len(side) / len(set(side))  # within each population
    return not (counting or constant or column_names.role_of(title) in column_names.AXES)


def _filled(cells: Array) -> Array:
    """Merged cells: each empty one takes the text to its left."""
    return cells[np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))]


def _side(sheet: Sheet, body: Array, titles: Mapping[int, str], given: Mapping[str, object]) -> int:
    """The column of row labels."""
    for role in (role for role in column_names.AXES if role in given):
        for j in (j for j in titles if column_names.named([titles[j]], given[role])):
            return j
    named = [j for j in titles if column_names.role_of(titles[j]) in column_names.AXES]
    if named:
        return min(named, key=lambda j: column_names.rank_of(titles[j]))
    tops = {j: [text for text in body[:200, j] if text] or [""] for j in titles}
    readable = [j for j in titles if np.mean([bool(split(text)) for text in tops[j]]) > 0.5]
    # Labels in unknown words still have a number each, and whoever parses them judges the rest.
    readable = readable or [
        j for j in titles if np.mean([bool(re.search(r"\d", text)) for text in tops[j]]) > 0.5
    ]
    # Of two, one may be a row number, a code or a total.
    readable = [j for j in readable if not all(map(numbers.is_value, body[:, j]))] or readable
    for j in [j for j in readable if is_axis(list(dict.fromkeys(body[:, j])))][-1:] or readable:
        return j
    raise InputError(
        f"{sheet.name} has ages or years along the top, and no column of labels down the side. "
        "Add one; in a DataFrame, name the index, as in rename_axis('age'). If the labels are "
        "words, say what they mean with labels=."
    )


def _terms(
    name: str,
    title: str,
    side: Array,
    hints: Sequence[str],
    top: Sequence[str],
    given: Mapping[str, object],
) -> tuple[str, str]:
    """The time scales of the rows and of the columns."""
    said = {"rows": "", "columns": ""}
    corner = [column_names.role_of(part) for part in re.split(r"[\\/]", title)]
    if len(corner) == 2 and set(corner) <= set(column_names.AXES):
        said = dict(zip(said, corner, strict=True))
    elif column_names.role_of(title) in column_names.AXES:
        said["rows"] = column_names.role_of(title)
    roles = {
        role
        for role, rank in ((column_names.role_of(h), column_names.rank_of(h)) for h in hints)
        if role in column_names.AXES and rank < 2
    }
    said["columns"] = said["columns"] or next(iter(sorted(roles - {said["rows"]})), "")
    for role in (role for role in column_names.AXES if role in given):
        rows = given[role] == "rows" or bool(column_names.named([title], given[role]))
        said["rows" if rows else "columns"] = role
    kinds = {"rows": _kind(side), "columns": _kind(top)}
    terms = {}
    for own, other in (("rows", "columns"), ("columns", "rows")):
        if kinds[own] == "years":
            unsaid = (
                "cohort"
                if said[other] == "period" == kinds[other].replace("years", "period")
                else "period"
            )
            terms[own] = said[own] if said[own] in ("period", "cohort") else unsaid
        elif kinds[own] == "ages" or (kinds[other] == "years" and said[own] != "cohort"):
            terms[own] = "age"
        elif kinds[other] == "ages" or said[other] == "age":
            terms[own] = "cohort" if said[own] == "cohort" else "period"
        else:
            terms[own] = said[own] or ("age" if said[other] else "")
    if terms["rows"] == terms["columns"] and said["rows"] != said["columns"]:
        guess = {"age": "period", "period": "age", "cohort": "age"}
        terms = {own: said[own] or guess[said["rows"] or said["columns"]] for own in said}
    if terms["rows"] == terms["columns"] or not all(terms.values()):
        raise InputError(
            f"In {name} the labels do not show which way the ages and years run (rows: "
            f"{listing(dict.fromkeys(side), 3)}; columns: {listing(top, 3)}). Write years in full, "
            'or give age="rows" or age="columns" (for two scales of years, cohort=).'
        )
    return terms["rows"], terms["columns"]


def _kind(texts: Sequence[str] | Array) -> str:
    """ "years", "ages", or "" for labels that could be ages, two-digit years or counters."""
    parsed = list(_labels(texts).values())
    if not parsed:
        return "years" if any(re.match(r"\d{4}-\d\d-", text) for text in texts) else ""
    if np.median([label.first for label in parsed]) >= 1000:
        return "years"
    if any(label.form == "range" and label.last < label.first for label in parsed):
        return "years"
    open_ended = any(label.form in ("above", "below") for label in parsed)
    young = any(re.match(r"\d\D+\d", text) for text in texts)
    return "ages" if open_ended or young or any(map(labels.is_date, texts)) else ""


def _is_run(parsed: Sequence[labels.Label], texts: Sequence[str]) -> bool:
    """Whether labels rise in equal steps and are a row's only numbers, among any amount of text."""
    steps = set(np.diff([label.first for label in parsed]))
    numbered = sum(text[:1].isdigit() for text in texts)
    return len(parsed) > 2 and len(steps) == 1 and min(steps) > 0 and numbered <= len(parsed)
