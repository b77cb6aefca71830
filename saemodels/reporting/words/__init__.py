"""What the outputs for the public say, with one file for each language."""

import json
import re
from functools import cache
from importlib import resources

from saemodels.tools.options import choose

LANGUAGES = ("en", "es", "fr", "pt")


def language_tag(language: str) -> str:
    """A checked tag such as "pt-BR", whose region says how numbers are written."""
    found = re.fullmatch(r"(\w\w)[-_]([A-Za-z]{2}|\d{3})", str(language).strip())
    if found is None:
        return choose("language", language, LANGUAGES)
    return f"{choose('language', found[1], LANGUAGES)}-{found[2].upper()}"


@cache
def words(language: str = "en") -> dict[str, str]:
    """The phrases of a language, by key."""
    return json.loads((resources.files(__name__) / f"{language[:2]}.json").read_text("utf-8"))
