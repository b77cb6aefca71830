"""What must still hold between indicators after each has been corrected."""

import numpy as np

from saemodels.indicators import Indicators, Quantile
from saemodels.tools.arrays import Floats


def coherent(moved: Floats, plain: Floats, indicators: Indicators) -> Floats:
    """Shares add up to 1, a ratio is that of its parts, and quantiles and poverty keep order."""
    found, places = moved.copy(), {name: at for at, name in enumerate(indicators.names)}
    quantiles, poverty = [], []
    for member in indicators.members:
        own = [places[name] for name in member.names]
        if len(own) > 1 and np.allclose(np.nan_to_num(plain[..., own].sum(axis=-1), nan=1), 1):
            total = found[..., own].sum(axis=-1, keepdims=True)
            found[..., own] = np.where(total > 0, found[..., own], plain[..., own])
            found[..., own] /= np.where(total > 0, total, 1)
        elif isinstance(member, Quantile):
            quantiles.append((member.p, own[0]))
        elif (power := getattr(member, "power", None)) is not None:
            poverty.append((power, own[0]))
    rising, falling = ([at for _, at in sorted(family)] for family in (quantiles, poverty))
    found[..., rising] = np.sort(found[..., rising], axis=-1)
    # Incomes below 0 can make a gap larger than the headcount, and then there is no order to keep.
    ordered = (np.diff(plain[..., falling]) <= 0).all(axis=-1, keepdims=True)
    kept = np.minimum.accumulate(found[..., falling], axis=-1)
    found[..., falling] = np.where(ordered, kept, found[..., falling])
    for member in indicators.members:
        parts = [places.get(part.names[0]) for part in member.ratio_of or ()]
        if len(member.names) == 1 and parts and None not in parts:
            (top, bottom), place = (found[..., at] for at in parts), places[member.names[0]]
            ratio = np.divide(top, bottom, out=found[..., place].copy(), where=bottom > 0)
            found[..., place] = np.clip(ratio, *member.bounds)
            found[..., parts[0]] = found[..., place] * bottom
    return found
