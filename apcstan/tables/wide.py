"""Matrices, with one time scale along the top and another down the side, to records."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from apcstan.arrays import Array, positions
from apcstan.errors import InputError, listing
from apcstan.tables import labels, names, numbers
from apcstan.tables.decoding import Sheet
from apcstan.tables.found import VALUE, Found
from apcstan.tables.notes import Notes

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
    return {j: part for j, part in parts.items() if not part[1] or uses[part[1]] > 1}


def is_axis(texts: Sequence[str]) -> bool:
    """Whether cells are mostly a run of ages or of years, and not a row of data."""
    heads = [label for label, _ in headings(texts).values()]
    parsed = [label for head in dict.fromkeys(heads) if (label := labels.parse(head))]
    if len(parsed) < 2 or len(heads) < 0.3 * len(texts):
        return False
    firsts = [label.first for label in parsed]
    if not (max(firsts) <= 130 or (min(firsts) >= 1000 and max(firsts) < 3000)):
        return False
    if min(firsts) >= 1000 or sum(label.form != "point" for label in parsed) > 1:
        return True
    steps = np.diff(sorted(firsts))
    ordered = all(a < b for a, b in pairwise(firsts)) or all(a > b for a, b in pairwise(firsts))
    return len(parsed) > 2 and (ordered or len(set(steps)) <= 2) and steps.max() <= 25


def melt(sheet: Sheet, row: int, given: Mapping[str, object], across: str, notes: Notes) -> Found:
    heads, body, lines = sheet.cells[row].copy(), sheet.cells[row + 1 :], sheet.lines[row + 1 :]
    above = sheet.cells[row - 1] if row else np.full(len(heads), "", object)
    if len(body) and 0 in headings(heads) and not heads[-1] and (body[:, -1] != "").any():
        heads = np.roll(heads, 1)  # R writes no name over its row names
    first = min(headings(heads))
    under = np.full(len(heads), "", object)
    if len(body) and _is_words(body[0, first:]):
        under, body, lines = body[0], body[1:], lines[1:]
        heads[first:] = np.where(under[first:] != "", _filled(heads[first:]), heads[first:])
    parts = headings(heads)
    for j in range(first, len(heads)):
        if j not in parts and heads[j] and any(map(numbers.is_value, body[:, j])):
            # A total or a mistyped label: whoever parses the labels reports it.
            inside = j < max(parts) and not names.role_of(heads[j])[0]
            if inside or labels.is_aside(heads[j]) or re.search(r"\d", heads[j]):
                parts[j] = heads[j], ""
    columns = sorted(parts)
    if len(body) and not any(re.search(r"\d", text) for text in body[0]):
        body, lines = body[1:], lines[1:]  # a row of units
    others = [j for j in range(len(heads)) if j not in parts and (body[:, j] != "").any()]
    titles = {j: heads[j] or under[j] or above[j] for j in others}
    side = _side(sheet, body, {j: t for j, t in titles.items() if j < first} or titles, given)
    for j in (j for j in others if j > first and j != side):
        filled = body[:, j] != ""
        if not heads[j] and (body[filled, j] != body[filled, side]).mean() > 0.2:
            raise InputError(
                f"{sheet.name}, {sheet.unit} {lines[positions(filled)[0]]}, has a value in column "
                f"{j + 1}, which has no heading. Label the column, or remove it."
            )
        notes.add(f"The column {heads[j]!r} was not used.") if heads[j] else None
    tops = [parts[j][0] for j in columns]
    words = [parts[j][1] or under[j] for j in columns]
    if len(set(zip(tops, words, strict=True))) < len(tops):
        words = [f"{a} {w}".strip() for a, w in zip(_filled(above)[columns], words, strict=True)]
    hints = [across, *set(words), *(above[columns] if row else [])]
    down, along = _terms(sheet.name, titles[side], body[:, side], hints, tops, given)
    records = {down: np.repeat(body[:, side], len(columns)), along: np.tile(tops, len(body))}
    if len(set(words)) > 1:
        sexes = all(names.SEX.fullmatch(names.words(word)) for word in words)
        records["sex" if sexes else "group"] = np.tile(words, len(body))
    for j in (j for j in others if j < first and j != side):
        records.setdefault(titles[j] or f"column {j + 1}", np.repeat(body[:, j], len(columns)))
    records[VALUE] = body[:, columns].ravel()
    frame = pd.DataFrame(records, index=np.repeat(lines, len(columns)), dtype=object)
    corner = " ".join([*heads[:first], *under[:first], *(words[:1] * (len(set(words)) == 1))])
    return Found(
        sheet.name,
        frame,
        f"matrix, {down}s in rows and {along}s in columns",
        sheet.unit,
        sheet.separator,
        axes=(down, along),
        measure=names.subject(corner),
        per=names.per_in(corner),
    )


def _is_words(cells: Array) -> bool:
    texts = [cell for cell in cells if cell]
    words = [text for text in texts if not numbers.is_value(text) and not text[0].isdigit()]
    return len(words) == len(texts) > 1


def _filled(cells: Array) -> Array:
    """Merged cells: each empty one takes the text to its left."""
    return cells[np.maximum.accumulate(np.where(cells != "", np.arange(len(cells)), 0))]


def _side(sheet: Sheet, body: Array, titles: Mapping[int, str], given: Mapping[str, object]) -> int:
    """The column of row labels."""
    for role in (role for role in names.AXES if role in given):
        for j in (j for j in titles if names.named([titles[j]], given[role])):
            return j
    named = [j for j in titles if names.role_of(titles[j])[0] in names.AXES]
    if named:
        return min(named, key=lambda j: names.role_of(titles[j])[1])
    readable = [j for j in titles if np.mean([bool(split(text)) for text in body[:200, j]]) > 0.5]
    # Of two, one may be a row number, a code or a total.
    readable = [j for j in readable if not all(map(numbers.is_value, body[:, j]))] or readable
    for j in [j for j in readable if is_axis(list(dict.fromkeys(body[:, j])))][-1:] or readable:
        return j
    raise InputError(
        f"{sheet.name} has ages or years along the top, and no column of labels down the side. "
        "Add one; in a DataFrame, name the index, as in rename_axis('age')."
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
    corner = [names.role_of(part)[0] for part in re.split(r"[\\/]", title)]
    if len(corner) == 2 and set(corner) <= set(names.AXES):
        said = dict(zip(said, corner, strict=True))
    elif names.role_of(title)[0] in names.AXES:
        said["rows"] = names.role_of(title)[0]
    roles = {role for role, rank in map(names.role_of, hints) if role in names.AXES and rank < 2}
    said["columns"] = said["columns"] or next(iter(sorted(roles - {said["rows"]})), "")
    for role in (role for role in names.AXES if role in given):
        rows = given[role] == "rows" or bool(names.named([title], given[role]))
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
    parsed = [label for text in dict.fromkeys(texts) if (label := labels.parse(text))]
    if not parsed:
        return "years" if any(re.match(r"\d{4}-\d\d-", text) for text in texts) else ""
    if np.median([label.first for label in parsed]) >= 1000:
        return "years"
    if any(label.form == "range" and label.last < label.first for label in parsed):
        return "years"
    open_ended = any(label.form in ("above", "below") for label in parsed)
    young = any(re.match(r"\d\D+\d", text) for text in texts)
    return "ages" if open_ended or young or any(map(labels.is_date, texts)) else ""
