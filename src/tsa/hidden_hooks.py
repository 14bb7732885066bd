"""Hooks on a user's module that its copies and pickles do not have."""

from collections import OrderedDict
from functools import partial
from typing import Any

from torch import nn

_REGISTRIES = (
    "_forward_pre_hooks",
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks",
    "_forward_hooks_always_called",
)
_HIDDEN: set[int] = set()


class HiddenHooks:
    """The last hook before a module's `forward`, and one after it, which also runs on an error.

    Args:
        before: a pre-hook that takes keyword arguments, or None.
        prepend: whether `after` runs before the module's other hooks.
    """

    def __init__(self, module: nn.Module, before: Any, after: Any, prepend: bool = True) -> None:
        self._handles = [module.register_forward_hook(after, prepend=prepend, always_call=True)]
        if before is not None:
            self._handles.append(module.register_forward_pre_hook(before, with_kwargs=True))
        _HIDDEN.update(handle.id for handle in self._handles)
        self._registries = [getattr(module, name) for name in _REGISTRIES]
        for registry in self._registries:
            # `pickle` and `copy` look for this on the instance.
            registry.__reduce_ex__ = partial(_reduced, registry)

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()
            _HIDDEN.discard(handle.id)
        for registry in self._registries:
            if _HIDDEN.isdisjoint(registry):
                vars(registry).pop("__reduce_ex__", None)


def _reduced(registry: dict[int, Any], _protocol: int) -> Any:
    return OrderedDict, (), None, None, iter([x for x in registry.items() if x[0] not in _HIDDEN])
