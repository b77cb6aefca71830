"""The one place where the records of older files are brought up to date, by record name."""

import copy
from collections.abc import Callable
from typing import Any

State = dict[str, Any]

#: Attributes that older files lack, with the value that they have there.
ADDED: dict[str, State] = {"design.formula": {"areas": 0}}

#: Any other change: the record name, the last format that needs it, and a function that edits the
#: attributes in place. Changes run in this order, also on the records of subclasses.
CHANGES: list[tuple[str, int, Callable[[State], None]]] = []


def migrate(names: list[str], state: State, version: int) -> State:
    """Today's attributes, for a record of a file in format ``version``."""
    for name, last, change in CHANGES:
        if name in names and version <= last:
            change(state)
    for name in names:
        state = copy.deepcopy(ADDED.get(name, {})) | state
    return state
