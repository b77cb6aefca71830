"""The values of one area or group, and the statistics of their distribution."""

from collections.abc import Mapping

import numpy as np

from saemodels.tools.arrays import Floats
from saemodels.tools.lazy import lazy

# A cumulative share this close to a quantile's level is taken to equal it.
_TIE = 1e-12


class Distribution:
    """Values of shape (replicates, units), with the units' weights and columns.

    Statistics have shape (replicates,). Units of weight 0 are left out.
    """

    def __init__(
        self,
        values: Floats,
        weights: Floats | None = None,
        columns: Mapping[str, Floats] | None = None,
    ) -> None:
        self.values, self.columns = values, columns or {}
        self.weights = np.ones(values.shape[1]) if weights is None else weights
        self.even = weights is None or weights.min() == weights.max()
        if not (self.even or self.weights.all()):
            kept = self.weights > 0
            self.values, self.weights = values[:, kept], self.weights[kept]
            self.columns = {name: column[kept] for name, column in self.columns.items()}
        self.shares = self.weights / self.weights.sum()
        self._quantiles: dict[float, Floats] = {}

    @lazy
    def mean(self) -> Floats:
        # Unlike @, dot lets other threads run even when its result is short.
        return self.values.dot(self.shares)

    def share_below(self, line: float | Floats) -> Floats:
        below = self.values < line
        if self.even:
            counter = np.uint16 if below.shape[1] < 2**16 else np.uint64
            return below.view(np.uint8).sum(axis=1, dtype=counter) / below.shape[1]
        return below.dot(self.shares)

    @lazy
    def _ordered(self) -> tuple[Floats, Floats, Floats]:
        """Sorted values, their shares and the running shares: one row of these if ``even``."""
        count = len(self.shares)
        if self.even:
            running = np.arange(1, count + 1) / count
            return np.sort(self.values, axis=1), self.shares[None], running[None]
        order = np.argsort(self.values, axis=1)
        shares = self.shares.take(order)
        order += count * np.arange(len(order))[:, None]
        return self.values.take(order), shares, np.cumsum(shares, axis=1)

    def quantile(self, p: float) -> Floats:
        """The first value whose running share reaches p; at a tie, the midpoint with the next."""
        return self._quantile(p)

    def _quantile(self, p: float) -> Floats:
        if p not in self._quantiles:
            values, _, running = self._ordered
            last = values.shape[1] - 1
            if self.even:
                low = min(int(running[0].searchsorted(p - _TIE)), last)
                ends = values[:, low], values[:, min(low + (running[0, low] <= p + _TIE), last)]
            else:
                rows, at = np.arange(len(values)), np.minimum((running < p - _TIE).sum(1), last)
                tied = running[rows, at] <= p + _TIE
                ends = values[rows, at], values[rows, np.minimum(at + tied, last)]
            self._quantiles[p] = (ends[0] + ends[1]) / 2
        return self._quantiles[p]

    def linear_quantile(self, p: float) -> Floats:
        """Interpolation between the values, each placed at the middle of its weight."""
        values, shares, running = self._ordered
        if values.shape[1] == 1:
            return values[:, 0]
        places = running - shares / 2 - shares[:, :1] / 2
        places = places / places[:, -1:]
        low = np.clip((places <= p).sum(axis=1) - 1, 0, values.shape[1] - 2)
        start, stop = (places[np.arange(len(places)), at] for at in (low, low + 1))
        below, above = (values[np.arange(len(values)), at] for at in (low, low + 1))
        return below + (p - start) / (stop - start) * (above - below)

    def gini(self) -> Floats:
        values, shares, running = self._ordered
        ranks = shares * (2 * running - shares - 1)
        spread = values @ ranks[0] if self.even else np.einsum("ru,ru->r", values, ranks)
        return spread / self.mean

    def tail_mean(self, p: float, upper: bool) -> Floats:
        """The mean above a quantile (the quantile, if nothing is above), or at and below it."""
        edge, values = self._quantile(p), self._ordered[0]
        split = int(values[0].searchsorted(edge[0], side="right"))
        # Without ties every replicate splits at the same rank.
        alike = self.even and 0 < split < values.shape[1]
        if alike and ((values[:, split - 1] <= edge) & (values[:, split] > edge)).all():
            return (values[:, split:] if upper else values[:, :split]).mean(axis=1)
        beyond = (np.maximum if upper else np.minimum)(self.values, edge[:, None]) @ self.shares
        below = self.share_below(np.nextafter(edge, np.inf)[:, None])
        share = 1 - below if upper else below
        return edge + (beyond - edge) / np.where(share > _TIE, share, np.inf)

    @lazy
    def relative(self) -> tuple[Floats, Floats, Floats]:
        """Positive values over their mean and the logarithms (0 for others), and their share."""
        positive = self.values > 0
        share = positive @ self.shares
        ratios = np.maximum(self.values, 0)
        ratios *= (share / (ratios @ self.shares))[:, None]
        return ratios, np.log(ratios, out=np.zeros_like(ratios), where=positive), share

    @lazy
    def _bandwidth(self) -> Floats:
        sd = np.sqrt((self.values - self.mean[:, None]) ** 2 @ self.shares)
        middle = (self.quantile(0.75) - self.quantile(0.25)) / 1.349
        spread = np.where(middle > 0, np.minimum(sd, middle), sd)
        return 0.9 * (self.shares @ self.shares) ** 0.2 * spread

    def density(self, at: Floats) -> Floats:
        """A normal-kernel estimate with Silverman's bandwidth."""
        width = self._bandwidth
        kernel = np.exp(-0.5 * ((self.values - at[:, None]) / width[:, None]) ** 2)
        return kernel @ self.shares / (width * np.sqrt(2 * np.pi))

    def mean_distance(self) -> Floats:
        """Each value's mean absolute distance from the others."""
        order = np.argsort(self.values, axis=1)
        values, shares = np.take_along_axis(self.values, order, 1), self.shares[order]
        ranked = values * (2 * np.cumsum(shares, 1) - 1) - 2 * np.cumsum(shares * values, 1)
        distance = np.empty_like(values)
        np.put_along_axis(distance, order, ranked + self.mean[:, None], 1)
        return distance


class SmoothedDistribution(Distribution):
    """Its quantiles are means over the levels within ``width``, so no one value decides them."""

    def __init__(self, values: Floats, weights: Floats, width: float) -> None:
        super().__init__(values, weights)
        self.width = width

    def quantile(self, p: float) -> Floats:
        width = min(self.width, p, 1 - p)
        values, shares, running = self._ordered
        inside = np.minimum(running, p + width) - np.maximum(running - shares, p - width)
        return (values * np.maximum(inside, 0)).sum(axis=1) / (2 * width)

    linear_quantile = quantile
