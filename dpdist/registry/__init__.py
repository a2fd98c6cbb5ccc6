"""Look components up by name.

Plugins are found under the entry-point group ``dpdist`` at the first look-up, the built-in ones
included. Each is loaded on its own, so a broken one harms no other. A name that is
not known, or a listing, looks for plugins again, so one can be installed while Python runs.

No plugin can shadow another's component. A built-in name always means the built-in. A name that
several other plugins offer is refused as ambiguous. ``"distribution:name"`` always works.

Examples
--------
>>> from dpdist import registry
>>> registry.schedules["inverse-sqrt"](2.0).step(4)
1.0
"""

import difflib
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Generic, TypeVar

from dpdist.errors import InputError, UnknownNameError
from dpdist.interfaces import Algorithm, ConstraintSet, Mechanism, Objective, StepSchedule
from dpdist.registry.discovery import Catalogue, PluginInfo

__all__ = [
    "PluginInfo",
    "algorithms",
    "constraint_sets",
    "mechanisms",
    "objectives",
    "plugins",
    "schedules",
]

_T = TypeVar("_T")
_lock = threading.RLock()
_loaded: Catalogue | None = None


def _catalogue(*, refresh: bool = False) -> Catalogue:
    global _loaded
    with _lock:
        if _loaded is None:
            # Published before it is filled: a plugin may look a name up while it is imported.
            _loaded = Catalogue()
        if refresh or not _loaded.complete:
            _loaded.load()
        return _loaded


def unknown_name(noun: str, name: object, known: Iterable[str], hint: str = "") -> UnknownNameError:
    """The error for a name that is not among the `known` ones."""
    names = sorted(known)
    close = difflib.get_close_matches(str(name).lower(), names, cutoff=0.5)
    guess = f" Did you mean {' or '.join(map(repr, close))}?" if close else ""
    return UnknownNameError(
        f"There is no {noun} named {name!r}.{guess} Known: {', '.join(names) or 'none'}.{hint}"
    )


class Components(Mapping[str, Callable[..., _T]], Generic[_T]):
    """A read-only mapping from name to class, for one kind of component."""

    def __init__(self, kind: str, noun: str, interface: Any) -> None:
        self._kind, self._noun, self._interface = kind, noun, interface

    def __getitem__(self, name: str) -> Callable[..., _T]:
        catalogue = _catalogue()
        offers = catalogue.matching(self._kind, name)
        if not offers:
            offers = _catalogue(refresh=True).matching(self._kind, name)
        if len(offers) == 1:
            return offers[0].factory
        if offers:
            choices = " or ".join(repr(offer.full_name) for offer in offers)
            raise UnknownNameError(
                f"Several plugins offer the {self._noun} {name!r}. Use {choices}."
            )
        troubled = [plugin.name for plugin in catalogue.plugins() if plugin.problems]
        hint = " If it is a plugin's, install that, or reinstall it after a new entry point."
        if troubled:
            hint = f" Plugins with problems: {', '.join(troubled)}; run `dpdist plugins`."
        hint += " If you have installed or changed it since Python started, restart Python."
        raise unknown_name(self._noun, name, catalogue.names(self._kind), hint)

    def __iter__(self) -> Iterator[str]:
        return iter(_catalogue(refresh=True).names(self._kind))

    def __len__(self) -> int:
        return len(_catalogue(refresh=True).names(self._kind))

    def __repr__(self) -> str:
        return f"<{self._kind}: {', '.join(self)}>"

    def _resolve(self, component: object) -> _T:
        """Return an instance as it is, and build a registered name with no arguments."""
        if isinstance(component, str):
            name, factory = component, self[component]
            try:
                component = factory()
            except TypeError as error:
                raise InputError(
                    f"The {self._noun} {name!r} needs arguments ({error}). "
                    f"Pass an instance: dpdist.registry.{self._kind}[{name!r}](...)."
                ) from error
        if isinstance(component, type) and issubclass(component, self._interface):
            raise InputError(
                f"The {self._noun} is the class {component.__name__}. "
                f"Pass an instance: {component.__name__}(...)."
            )
        if not isinstance(component, self._interface):
            raise InputError(
                f"The {self._noun} is of type {type(component).__name__}. Pass a registered name, "
                f"or an instance of a subclass of dpdist.{self._interface.__name__}."
            )
        resolved: _T = component
        return resolved


#: Objectives by name.
objectives: Components[Objective] = Components("objectives", "objective", Objective)
#: Constraint sets by name.
constraint_sets: Components[ConstraintSet] = Components(
    "constraint_sets", "constraint set", ConstraintSet
)
#: Noise mechanisms by name.
mechanisms: Components[Mechanism] = Components("mechanisms", "mechanism", Mechanism)
#: Step schedules by name.
schedules: Components[StepSchedule] = Components("schedules", "schedule", StepSchedule)
#: Algorithms by name.
algorithms: Components[Algorithm] = Components("algorithms", "algorithm", Algorithm)


def plugins() -> list[PluginInfo]:
    """Every installed plugin, with what it offers and what is wrong with it.

    Examples
    --------
    >>> [plugin.name for plugin in plugins() if plugin.distribution == "dpdist"]
    ['algorithms', 'ev-charging', 'general', 'mechanisms', 'schedules']
    """
    return _catalogue(refresh=True).plugins()
