"""Records of many fits at once. Each array has the replicates first, or 1 for what all share."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np

from saemodels.transforms import Family, OrderedQuantiles


@dataclasses.dataclass(frozen=True)
class Batched:
    """Can be cut and joined by replicates, with the records that it holds."""

    #: The arrays that have no axis of replicates.
    constants: ClassVar[tuple[str, ...]] = ()

    def _varying(self) -> dict[str, Any]:
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name not in self.constants}

    def __getitem__(self, block: slice) -> Self:
        return dataclasses.replace(self, **{k: _cut(v, block) for k, v in self._varying().items()})

    @classmethod
    def join(cls, blocks: Sequence[Self], lengths: Sequence[int]) -> Self:
        """Blocks of these lengths, one after the other."""
        names = blocks[0]._varying()
        joined = {k: _joined([getattr(block, k) for block in blocks], lengths) for k in names}
        return dataclasses.replace(blocks[0], **joined)


def _cut(value: Any, block: slice) -> Any:
    if isinstance(value, Family) and np.ndim(value.parameter):
        return value.at(_cut(value.parameter, block))
    if isinstance(value, tuple):
        return tuple(_cut(part, block) for part in value)
    several = isinstance(value, np.ndarray) and len(value) > 1
    return value[block] if several or isinstance(value, Batched | OrderedQuantiles) else value


def _joined(values: list[Any], lengths: Sequence[int]) -> Any:
    first = values[0]
    if isinstance(first, Batched):
        return first.join(values, lengths)
    if isinstance(first, Family) and np.ndim(first.parameter):
        return first.at(_joined([value.parameter for value in values], lengths))
    if isinstance(first, OrderedQuantiles):
        return first.joined(values)
    if isinstance(first, tuple):
        return tuple(_joined(list(parts), lengths) for parts in zip(*values, strict=True))
    if not isinstance(first, np.ndarray):
        return first
    shapes = ((length, *first.shape[1:]) for length in lengths)
    return np.concatenate(list(map(np.broadcast_to, values, shapes)))
