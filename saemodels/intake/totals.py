"""What tables call their rows and columns of totals, in the languages of their makers."""

import re
import unicodedata

from saemodels.intake.codes import decoded

_PLACES = (
    "areas?|regions?|districts?|provinces?|states?|count(y|ies)|municipalities|countr(y|ies)|ages"
    "|groups|categories|sexes|persons|households|regiones|distritos|provincias|estados|municipios"
    "|departamentos|comunas|cantones|zonas|edades|grupos|categorias|pais|territorio|regioes"
    "|concelhos|freguesias|idades|communes|departements|zones|cantons|pays|territoire|menages"
)
# "Total" marks a total wherever it stands as a word. "All" and "todos" also begin names of places,
# such as Todos Santos, so they count only alone or before a word for areas or groups.
_ANYWHERE = re.compile(r"\b(sub|sous|grand)?tota(l|ls|le|les|ux|is)\b")
_ALONE = re.compile(
    r"gesamt|insgesamt|summe|sum|overall|nationwide|na[ct]ional|conjunto( nacional)?"
    r"|ensemble( national| general| d(e|es|u) .+)?|france entiere|pays entier|both sexes"
    r"|ambos( os)? sexos|(all|whole|entire|tod[oa]s?|tous|toute?s?|conjunto del?|conjunto d[oa]s?)"
    rf"(( (the|el|l[aoe]s?|[oa]s?))? ({_PLACES}))?"
)
# These are also places, or what a place's name is followed by, so they must be the whole label.
_AMBIGUOUS = {"tous", "sum", "whole", "entire", "conjunto", "national", "nacional"}
_SEPARATOR = re.compile(r"\s[-\u2013\u2014]\s|[:,/()\[\]]")


def is_total(label: object) -> bool:
    """Whether a label, or any part of a compound one, names a total or a subtotal."""
    if isinstance(label, tuple):
        return any(map(is_total, label))
    if isinstance(label, bytes):
        label = decoded(label)
    if not isinstance(label, str):
        return False
    text = "".join(
        c
        for c in unicodedata.normalize("NFKD", label.casefold())
        if unicodedata.category(c) not in ("Mn", "Cf")
    )
    if _ANYWHERE.search(" ".join(re.findall(r"[^\W\d_]+", text))):
        return True
    # Digits stay, because "Conjunto 3" and "Sum 12" are places.
    parts = (" ".join(re.findall(r"[^\W_]+", part)) for part in _SEPARATOR.split(text))
    phrases = [phrase for phrase in parts if phrase]
    return any(
        _ALONE.fullmatch(phrase) and (len(phrases) == 1 or phrase not in _AMBIGUOUS)
        for phrase in phrases
    )
