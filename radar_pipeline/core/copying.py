"""How the objects that keep state behave under `copy` and `pickle`."""

import copy
from typing import Any, NoReturn


class OwnsItsArrays:
    """An object that changes its arrays in place. joblib and Dask may restore them read-only, or shared."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(copy.deepcopy(state))


class HoldsSockets:
    """An object that cannot be copied."""

    def __reduce__(self) -> NoReturn:
        name = type(self).__name__
        raise TypeError(f"A {name} holds open sockets, and cannot be copied or pickled. Make one in each process.")
