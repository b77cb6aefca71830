"""Labels of areas, groups and levels: reading them, and joining two tables by them."""

import decimal
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from saemodels.intake.codes import as_typed, check_digits, decoded
from saemodels.intake.compound import combine_parts, in_order_of
from saemodels.intake.escaping import encodable
from saemodels.intake.totals import is_total as is_total
from saemodels.tools.arrays import Ints
from saemodels.tools.messages import DataWarning, count, few, warn

Label = TypeVar("Label")

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))
# Beyond Latin letters, and the marks that a wrong encoding turns them into.
_OTHER_SCRIPT = re.compile("[\u0370-\u1dff\u2e80-\ufeff]")
_SURROGATE = re.compile(r"[\ud800-\udfff]")
_UMLAUTS = str.maketrans({"ä": "ae", "ö": "oe", "ü": "ue"})
# Longer lists are of units or clusters, where comparing spellings would cost more than it finds.
_MOST_COMPARED = 20_000
_DECIMAL = re.compile(r"[+-]?\d+(\.\d+)?")
_WHOLE_NUMBER = re.compile(r"([+-]?\d+)(\.0+)?")


def tidy(text: str) -> str:
    """Remove what a reader cannot see: padding, invisible marks, decomposed accents."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def is_blank(value: object) -> bool:
    """Whether a value is text in which a reader sees nothing."""
    return isinstance(value, str | bytes) and not _spelling(value)


def _spelling(label: Any) -> Hashable:
    """Equal for two labels that look the same when printed."""
    if isinstance(label, str):
        return tidy(label if label.isascii() else _storable(label))
    if isinstance(label, bytes):
        return tidy(decoded(label))
    if isinstance(label, bool | np.bool_):
        return str(label)
    if isinstance(label, numbers.Real | decimal.Decimal):
        return str(int(label)) if float(label).is_integer() else repr(float(label))  # type: ignore[arg-type]
    return tuple(map(_spelling, label)) if isinstance(label, tuple) else label


def _key(label: Hashable) -> Hashable:
    """Equal for two labels that differ at most in letter case or leading zeros."""
    # Identifiers come in millions, and most have no need of tidying.
    plain = type(label) is str and label.isascii() and " " not in label and label.isprintable()
    spelling = label if plain else _spelling(label)
    if not isinstance(spelling, str):
        return tuple(map(_key, spelling)) if isinstance(spelling, tuple) else spelling
    if plain and spelling.isdigit():
        return spelling.lstrip("0") or "0"
    whole = _WHOLE_NUMBER.fullmatch(spelling)
    return str(int(whole[1])) if whole else spelling.casefold()


def _as_number(label: Hashable) -> Hashable:
    """Equal for one decimal code as text, as a Decimal, and as a float of either width."""
    if isinstance(label, tuple):
        return tuple(map(_as_number, label))
    key = _key(label)
    fraction = isinstance(key, str) and "." in key and _DECIMAL.fullmatch(key)
    return as_typed(float(str(key))) if fraction else key


def _is_text(label: Hashable) -> bool:
    return all(map(_is_text, label)) if isinstance(label, tuple) else isinstance(label, str | bytes)


def _resemblances(label: Hashable) -> set[str]:
    """Forms that survive lost accents, a wrong encoding and other punctuation."""
    key = _key(label)
    text = tidy(" ".join(map(str, key)) if isinstance(key, tuple) else str(key))
    unaccented = "".join(
        c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)
    )
    forms = {unaccented, text.translate(_UMLAUTS), re.sub(r"(?<=\d)[.,' ](?=\d{3}\b)", "", text)}
    ascii_only = re.sub(r"[^\x00-\x7f]|\?", "", text)
    if len(re.findall("[a-z]", ascii_only)) >= 3 and not _OTHER_SCRIPT.search(text):
        forms.add(ascii_only)
    words = (re.findall(r"\d+|[^\W\d_]+|[<>=+≤≥]", form) for form in forms)
    return {" ".join(w.lstrip("0") or "0" for w in form) for form in words if form}


def _storable(label: Label) -> Label | str:
    """Half a surrogate pair, as a wrong decoding leaves, is no text that pandas or a file holds."""
    return encodable(label) if isinstance(label, str) and _SURROGATE.search(label) else label


def plain_index(labels: pd.Series | pd.Index, name: Hashable = None) -> pd.Index:
    """An index of NumPy numbers or Python objects, whatever container held the labels."""
    if isinstance(labels, pd.MultiIndex):
        if labels.nlevels == 1:
            return plain_index(labels.get_level_values(0), name)
        labels, name = labels.to_flat_index(), tuple(labels.names) if name is None else name
    if not (isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "iufbM"):
        labels = list(map(_storable, labels))
    index = pd.Index(labels, name=name, tupleize_cols=False)
    # One empty row turns a column of whole numbers into floats.
    if index.dtype.kind == "f" and np.all((np.abs(index) < 2**53) & (index == np.round(index))):
        return index.astype(np.int64)
    return index


def distinct(values: pd.Series | pd.Index, what: str) -> tuple[Ints, pd.Index]:
    """Number the values as they stand, with -1 for a missing one, and check their digits."""
    codes, found = pd.factorize(values)
    check_digits(found, getattr(values, "dtype", None), what)
    return codes, plain_index(found, getattr(values, "name", None))


def compound_labels(parts: Iterable[pd.Series | pd.Index]) -> tuple[Ints, pd.Index]:
    """Number the combinations of several columns, with -1 where any is missing or blank."""
    factorized = []
    for part in parts:
        codes, labels = distinct(part, f"Column {part.name!r}")
        blank = [pd.isna(label) is True or is_blank(label) for label in labels.tolist()]
        if any(blank):
            codes = np.where(np.array([*blank, True])[codes], -1, codes)
        factorized.append((codes, labels))
    return combine_parts(factorized)


def factorize_labels(values: pd.Series | pd.Index, what: str) -> tuple[Ints, pd.Index]:
    """Number the labels in order of first appearance, with -1 for a missing or blank one.

    Spellings that look the same are one label. Those that differ only in letter case or leading
    zeros may or may not be, so they are an error.
    """
    if isinstance(values, pd.MultiIndex) and values.nlevels > 1:
        codes, labels = compound_labels(map(values.get_level_values, range(values.nlevels)))
    else:
        codes, labels = distinct(values, what)
    if labels.dtype.kind in "iufbM":
        return codes, labels
    position: dict[Hashable, int] = {"": -1}
    kept: list[Hashable] = []
    renumbered = np.full(len(labels) + 1, -1)
    for old, label in enumerate(labels.tolist()):
        spelling = _spelling(label)
        if spelling not in position:
            position[spelling] = len(kept)
            kept.append(label)
        elif spelling != "":
            kept[position[spelling]] = _shared_form(kept[position[spelling]], label)
        renumbered[old] = position[spelling]
    _refuse_variants(kept, what)
    _warn_of_near_misses(kept, what)
    if len(kept) == len(labels):
        return codes, labels
    return renumbered[codes], pd.Index(kept, name=labels.name, tupleize_cols=False)


def _shared_form(first: Any, second: Any) -> Any:
    """One label for two that look the same."""
    if isinstance(first, tuple):
        return tuple(map(_shared_form, first, second))
    return first if first == second else _spelling(first)


def _refuse_variants(labels: list[Hashable], what: str) -> None:
    first: dict[Hashable, Hashable] = {}
    pairs = [
        (other, label)
        for label in labels
        if (other := first.setdefault(_key(label), label)) is not label
    ]
    if pairs:
        raise ValueError(
            f"{what} has labels that differ only in letter case or leading zeros: {few(pairs)}. "
            "Spell them alike if they are the same, or give them distinct names if they are not."
        )


def _letters(label: Hashable) -> str:
    """The text of a name, or nothing for a code."""
    if isinstance(label, tuple):
        return "".join(map(_letters, label))
    text = decoded(label) if isinstance(label, bytes) else label
    return text if isinstance(text, str) and sum(map(str.isalpha, text)) >= 3 else ""


def _warn_of_near_misses(labels: list[Hashable], what: str) -> None:
    """Names such as "Peña" and "Pena" can be two places, and are more often one, damaged."""
    if len(labels) > _MOST_COMPARED:
        return
    texts = [_letters(label) for label in labels]
    names = [name for name, text in zip(labels, texts, strict=True) if text]
    if all(text.isascii() and text.isalnum() for text in texts if text):
        return
    first: dict[str, Hashable] = {}
    pairs = {
        (other, name): None
        for name in names
        for form in sorted(_resemblances(name))
        if (other := first.setdefault(form, name)) is not name
    }
    if pairs:
        warn(
            f"{what} has labels that differ only in accents, encoding or punctuation: "
            f"{few(pairs)}. They are kept apart. Spell them alike if they are the same.",
            DataWarning,
        )


def warn_of_totals(areas: pd.Index, what: str) -> None:
    """Point out a row of totals, which would pass for an area."""
    if areas.dtype.kind not in "iufbM" and (totals := list(filter(is_total, areas.tolist()))):
        warn(
            f"{what} has an area named {few(totals)}. If that row holds totals, drop it.",
            DataWarning,
        )


def _unlabelled_rows(codes: Ints, labels: pd.Index) -> str:
    """Where the gaps are, by the labels beside them."""
    gaps = codes < 0
    if gaps.all():
        return "any row"
    places = [f"before {few(labels[:1])}"] if gaps[0] else []
    if len(previous := codes[:-1][gaps[1:] & ~gaps[:-1]]):
        places.append(f"after {few(labels[previous])}")
    return f"{count(int(gaps.sum()), 'row')}, {' and '.join(places)}"


def unique_labels(values: pd.Series | pd.Index, what: str) -> pd.Index:
    """Read labels that must each be present, and stand once."""
    codes, labels = factorize_labels(values, what)
    if (codes < 0).any():
        raise ValueError(
            f"{what} has no label in {_unlabelled_rows(codes, labels)}. "
            "Fill in the labels or remove those rows."
        )
    if len(labels) < len(codes):
        raise ValueError(
            f"{what} repeats {few(labels[np.bincount(codes) > 1])}. Each may stand only once: "
            "combine or remove the repeats, or use a code that tells them apart."
        )
    return labels


def find_labels(labels: pd.Index, reference: pd.Index) -> Ints:
    """Find each of the distinct labels in the reference, with -1 for one that is not there.

    It is quick enough for the identifiers of a whole census.
    """
    if labels.dtype.kind in "iu" and reference.dtype.kind in "iu":
        return reference.get_indexer(labels)
    known = reference.tolist()
    position = {_key(label): i for i, label in enumerate(known)}
    if labels.dtype.kind in "iu":
        whole = [key for key in position if isinstance(key, str) and _WHOLE_NUMBER.fullmatch(key)]
        numbers = pd.Index([int(key) for key in whole])
        return np.array([*map(position.get, whole), -1])[numbers.get_indexer(labels)]
    wanted = in_order_of(labels, reference)
    found = np.array([position.get(_key(label), -1) for label in wanted], dtype=np.intp)
    only_text = labels.inferred_type == reference.inferred_type == "string"
    if (found < 0).any() and not only_text:
        _match_numbers(wanted, known, found)
    return found


def match_labels(labels: pd.Index, reference: pd.Index, what: str, against: str) -> Ints:
    """As `find_labels`, where the labels are all there are.

    A label that is absent, but much like a reference label that nothing else claims, is an error.
    """
    found = find_labels(labels, reference)
    if (found >= 0).all() or (labels.dtype.kind == reference.dtype.kind in "iuf"):
        return found
    known, wanted = reference.tolist(), in_order_of(labels, reference)
    unclaimed = np.setdiff1d(np.arange(len(known)), found)
    similar = {form: known[i] for i in unclaimed for form in _resemblances(known[i])}
    misses = [
        (label, similar[min(forms)])
        for label in map(wanted.__getitem__, np.flatnonzero(found < 0))
        if (forms := _resemblances(label) & similar.keys())
    ]
    if misses:
        raise ValueError(
            f"Labels of {what} nearly match labels of {against}: {few(misses)}. Spell them alike "
            "in both (check the files' encodings), or rename them if they really differ."
        )
    return found


def _match_numbers(wanted: list[Hashable], known: list[Hashable], found: Ints) -> None:
    """Fill in decimal codes that are stored in two ways, where only one reading is possible."""
    if not any(isinstance(key, str | tuple) and "." in str(key) for key in map(_key, wanted)):
        return
    places: dict[Hashable, list[int]] = {}
    for place, label in enumerate(known):
        places.setdefault(_as_number(label), []).append(place)
    numbers = list(map(_as_number, wanted))
    claims = Counter(numbers)
    for at in np.flatnonzero(found < 0):
        options = places.get(numbers[at], [])
        # As text, "1.1" and "1.10" are two codes.
        if len(options) == claims[numbers[at]] == 1 and not _is_text(
            (wanted[at], known[options[0]])
        ):
            found[at] = options[0]


def value_label_hint(labels: pd.Index, reference: pd.Index) -> str:
    """Advice, with a leading space, if one side has names where the other has only codes."""

    def has_names(index: pd.Index) -> bool:
        return any(_letters(label) and not is_total(label) for label in index.tolist())

    if not len(labels) or not len(reference) or has_names(labels) == has_names(reference):
        return ""
    return (
        " One has names where the other has codes. If the names are value labels of Stata or SPSS, "
        "read the codes instead: convert_categoricals=False in pandas.read_stata or read_spss."
    )


def locate_labels(labels: pd.Index, reference: pd.Index, what: str, against: str) -> Ints:
    """As `match_labels`, where every label must be in the reference."""
    found = match_labels(labels, reference, what, against)
    if (found < 0).any():
        raise ValueError(
            f"{against[0].upper()}{against[1:]} has no entry for {few(labels[found < 0])} of "
            f"{what}; its labels are {few(reference)}. Add them, or use the same labels in both."
            + value_label_hint(labels, reference)
        )
    return found


def _tidied(label: Hashable) -> Hashable:
    if isinstance(label, tuple):
        return tuple(map(_tidied, label))
    return _spelling(label) if isinstance(label, str | bytes) else label


def label_order(labels: pd.Index) -> Ints:
    """The positions that sort the labels, even if they mix numbers and text."""
    if labels.dtype.kind in "iufbM":
        return np.argsort(labels.to_numpy(), kind="stable")
    items: list[Any] = list(map(_tidied, labels.tolist()))
    try:
        return np.array(sorted(range(len(items)), key=items.__getitem__), dtype=np.intp)
    except TypeError:
        return np.argsort([str(item) for item in items], kind="stable")


def sorted_labels(values: pd.Series | pd.Index, what: str) -> tuple[Ints, pd.Index]:
    """As `factorize_labels`, with the labels sorted, so that the order of rows does not matter."""
    codes, labels = factorize_labels(values, what)
    order = label_order(labels)
    return np.append(np.argsort(order), -1)[codes], labels[order]
