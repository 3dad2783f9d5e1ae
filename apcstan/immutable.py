"""A mapping for results, which must not change once they are made."""

from typing import Any


class FrozenDict(dict[str, Any]):
    """A mapping that refuses changes and, unlike a mapping proxy, can be sent to a worker."""

    def _refuse(self, *args: Any, **kwargs: Any) -> Any:
        raise TypeError("Results are immutable. Make a copy with dict().")

    __setitem__ = __delitem__ = __ior__ = _refuse
    clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)
