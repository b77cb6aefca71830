"""Names for what the public signatures take."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Protocol, TypeAlias

import pandas as pd
import patsy
from numpy.typing import ArrayLike


class ArrowStream(Protocol):
    """A polars frame or a pyarrow table."""

    def __arrow_c_stream__(self) -> object: ...


Frame: TypeAlias = pd.DataFrame | Mapping[str, ArrayLike] | ArrowStream
#: A column's name, several that make one label, a Series aligned by index, or an array.
PerRow: TypeAlias = str | Sequence[str] | pd.Series | ArrayLike
#: The same, or values by area.
PerArea: TypeAlias = PerRow | Mapping[Hashable, object]
#: Where a formula finds names: so many frames above the caller, or in a mapping.
Namespace: TypeAlias = int | Mapping[str, object] | patsy.EvalEnvironment
