"""What tables call their rows and columns of totals, in the languages of their makers."""

import re
import unicodedata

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
_SEPARATOR = re.compile(r"\s[-\u2013\u2014]\s|[:,/()\[\]]")


def is_total(label: object) -> bool:
    """Whether a label, or any part of a compound one, names a total or a subtotal."""
    if isinstance(label, tuple):
        return any(map(is_total, label))
    if not isinstance(label, str):
        return False
    text = "".join(
        c
        for c in unicodedata.normalize("NFKD", label.casefold())
        if unicodedata.category(c) not in ("Mn", "Cf")
    )
    phrases = (" ".join(re.findall(r"[^\W\d_]+", part)) for part in _SEPARATOR.split(text))
    return any(_ANYWHERE.search(phrase) or _ALONE.fullmatch(phrase) for phrase in phrases)
