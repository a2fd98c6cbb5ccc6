"""Look up components by name, and list the installed plugins.

There are five kinds of component. Each has a read-only mapping here, from a name to a class.

=======================  ==============================  ==========================
Mapping                  Interface                       Hook that offers them
=======================  ==============================  ==========================
:data:`constraint_sets`  :class:`~dpdist.ConstraintSet`  ``dpdist_constraint_sets``
:data:`objectives`       :class:`~dpdist.Objective`      ``dpdist_objectives``
:data:`mechanisms`       :class:`~dpdist.Mechanism`      ``dpdist_mechanisms``
:data:`schedules`        :class:`~dpdist.StepSchedule`   ``dpdist_schedules``
:data:`algorithms`       :class:`~dpdist.Algorithm`      ``dpdist_algorithms``
=======================  ==============================  ==========================

A plugin is a module that an installed package names under the entry-point group ``dpdist``. Each of
its hooks is a function, marked with ``@dpdist.hookimpl``, that returns ``{name: class}``. A
function that builds an instance can be used in place of a class. The built-in components are
plugins too. :doc:`/extending` shows how to register your own.

Plugins are loaded at the first look-up by name: the built-in ones first, and then the others in
order of name. Each is loaded separately, so a broken plugin does not affect the rest.

.. warning:: A plugin runs in your process and can see the data. Install only code that you trust.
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
            # Assigned before it is filled, since a plugin may look up a name as it is imported.
            _loaded = Catalogue()
        if refresh or not _loaded.complete:
            _loaded.load()
        return _loaded


def unknown_name(noun: str, name: object, known: Iterable[str], hint: str = "") -> UnknownNameError:
    """Build the error for a name that is not among the `known` ones, with close matches."""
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
        hint = (
            " If a plugin offers it, install the plugin, "
            "or reinstall it if its entry points changed."
        )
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
        """Return an instance unchanged. For a registered name, build one with no arguments."""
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


#: A read-only mapping from name to :class:`~dpdist.Objective` class.
objectives: Components[Objective] = Components("objectives", "objective", Objective)
#: A read-only mapping from name to :class:`~dpdist.ConstraintSet` class.
constraint_sets: Components[ConstraintSet] = Components(
    "constraint_sets", "constraint set", ConstraintSet
)
#: A read-only mapping from name to :class:`~dpdist.Mechanism` class.
mechanisms: Components[Mechanism] = Components("mechanisms", "mechanism", Mechanism)
#: A read-only mapping from name to :class:`~dpdist.StepSchedule` class.
schedules: Components[StepSchedule] = Components("schedules", "schedule", StepSchedule)
#: A read-only mapping from name to :class:`~dpdist.Algorithm` class.
algorithms: Components[Algorithm] = Components("algorithms", "algorithm", Algorithm)


def plugins() -> list[PluginInfo]:
    """List every installed plugin, with the components that it offers and any problems.

    The command ``dpdist plugins`` prints the same list.

    Returns
    -------
    list of PluginInfo
        One per entry point: the built-in plugins first, and then the others in order of name.

    Examples
    --------
    >>> from dpdist import registry
    >>> [plugin.name for plugin in registry.plugins() if plugin.distribution == "dpdist"]
    ['algorithms', 'ev-charging', 'general', 'mechanisms', 'schedules']
    """
    return _catalogue(refresh=True).plugins()
