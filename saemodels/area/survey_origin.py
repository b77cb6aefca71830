"""What a model keeps of the survey that it was made from."""

from dataclasses import dataclass, replace

import numpy as np

from saemodels.storage.records import saveable
from saemodels.tools.arrays import Floats


@saveable("SurveyOrigin", figures="facts columns additive")
@dataclass(frozen=True)
class SurveyOrigin:
    """The ``facts`` for the summary, and the ``columns`` that describe each area's sample.

    An ``additive`` indicator is a mean over units, so groups of areas have one.
    """

    facts: dict[str, str]
    columns: dict[str, Floats]
    additive: bool

    def with_new_areas(self, count: int) -> "SurveyOrigin":
        blank = np.full(count, np.nan)
        return replace(self, columns={k: np.append(v, blank) for k, v in self.columns.items()})
