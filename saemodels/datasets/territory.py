"""An island's districts, and names for them."""

import itertools

import numpy as np
from scipy.spatial import KDTree, Voronoi

from saemodels.tools.arrays import Bools, Floats, Ints

_WIDE = np.array([1.45, 1.0])
_ONSETS = ("b", "br", "c", "d", "f", "g", "h", "k", "l", "m", "n", "p", "r", "s", "t", "tr", "v")
_ENDINGS = ("dal", "lia", "mar", "na", "ren", "ria", "sk", "ssa", "th", "ton", "va", "vik", "za")


def draw_names(areas: int, rng: np.random.Generator) -> list[str]:
    """Distinct invented names."""
    syllables = [onset + vowel for onset in _ONSETS for vowel in "aeiou"]
    length = next(n for n in itertools.count(2) if len(syllables) ** n >= areas)
    names: dict[str, None] = {}
    while len(names) < areas:
        parts = [syllables[i] for i in rng.integers(len(syllables), size=length)]
        names[("".join(parts) + _ENDINGS[rng.integers(len(_ENDINGS))]).capitalize()] = None
    return list(names)


def draw_outlines(region: Ints, rng: np.random.Generator) -> list[Floats]:
    """Each area's ring of points. They tile an island, on which each region lies together."""
    seeds, sea = _seeds(len(region), rng)
    seeds = seeds[_by_region(seeds, np.arange(len(seeds)), np.bincount(region))]
    cells = Voronoi(np.vstack([seeds, sea]))
    spacing = 2 / np.sqrt(len(seeds))
    rings = []
    for seed, cell in zip(seeds, cells.point_region, strict=False):
        corners = cells.vertices[cells.regions[cell]]
        corners = corners[np.argsort(np.arctan2(*(corners - seed).T[::-1]))]
        sides = zip(corners, np.roll(corners, -1, axis=0), strict=True)
        rings.append(np.vstack([_divided(a, b, spacing / 14) for a, b in sides]))
    bent = _bent(np.vstack(rings), spacing, rng)
    return np.split(bent, np.cumsum([len(ring) for ring in rings])[:-1])


def _seeds(areas: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Well spread points on the land, and others in the sea that close the coastal cells."""
    waves = np.arange(2, 7)
    heights, phases = rng.uniform(0.1, 0.3, len(waves)) / waves, rng.uniform(0, 7, len(waves))

    def coast(angle: Floats) -> Floats:
        return 1 + np.sin(np.outer(angle, waves) + phases) @ heights

    def on_land(points: Floats) -> Bools:
        return np.hypot(*points.T) < coast(np.arctan2(*points.T[::-1]))

    ground = rng.uniform(-1.5, 1.5, (60 * areas + 1000, 2))
    ground = ground[on_land(ground)] * _WIDE
    seeds = ground[:areas]
    for _ in range(2):
        nearest = KDTree(seeds).query(ground)[1]
        sums = np.column_stack([np.bincount(nearest, axis, areas) for axis in ground.T])
        sizes = np.bincount(nearest, minlength=areas)[:, None]
        seeds = (sums + seeds) / (sizes + 1)
    angle = np.linspace(0, 2 * np.pi, 12 + int(5 * np.sqrt(areas)), endpoint=False)
    reach = coast(angle) + 1 / np.sqrt(areas)
    return seeds, np.column_stack([np.cos(angle), np.sin(angle)]) * reach[:, None] * _WIDE


def _by_region(seeds: Floats, chosen: Ints, sizes: Ints) -> Ints:
    """An order of the seeds in which runs of these sizes are compact, by repeated halving."""
    if len(sizes) == 1:
        return chosen
    along = seeds[chosen, np.ptp(seeds[chosen], axis=0).argmax()]
    half = len(sizes) // 2
    first, second = np.split(chosen[np.argsort(along)], [sizes[:half].sum()])
    return np.concatenate(
        [_by_region(seeds, first, sizes[:half]), _by_region(seeds, second, sizes[half:])]
    )


def _divided(start: Floats, end: Floats, step: float) -> Floats:
    """Points along a side, less its end. Both neighbours get the same ones, to the last bit."""
    pieces = 1 + int(np.hypot(*(end - start)) / step)
    taken = np.arange(pieces)[:, None]
    points = (start * (pieces - taken) + end * taken) / pieces
    points[0] = start
    return points


def _bent(points: Floats, spacing: float, rng: np.random.Generator) -> Floats:
    """Make straight borders wander. Each shear is one-to-one, so areas never overlap."""
    distinct, back = np.unique(points, axis=0, return_inverse=True)
    x, y = distinct.T
    for length in spacing * np.geomspace(0.3, 3, 14):
        angle, phase = rng.uniform(0, 2 * np.pi, 2)
        cos, sin = np.cos(angle), np.sin(angle)
        shift = 0.035 * length * np.sin(2 * np.pi * (x * cos + y * sin) / length + phase)
        x, y = x - shift * sin, y + shift * cos
    return np.column_stack([x, y])[back.ravel()]
