"""Find the installed plugins, and load each one in isolation.

pluggy's own loader stops at the first failed import, drops a repeated entry-point name and follows
the order of the file system. To avoid that, each entry point gets its own plugin manager.
"""

import difflib
import importlib
import re
import site
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from typing import Any

import attrs
import pluggy

from dpdist import hookspecs
from dpdist.interfaces import Algorithm, ConstraintSet, Mechanism, Objective, StepSchedule

_INTERFACES: dict[str, type] = {
    "objectives": Objective,
    "constraint_sets": ConstraintSet,
    "mechanisms": Mechanism,
    "schedules": StepSchedule,
    "algorithms": Algorithm,
}
_HOOKS = [f"dpdist_{kind}" for kind in _INTERFACES]


@attrs.frozen
class PluginInfo:
    """What one installed plugin offers, and what is wrong with it.

    Attributes
    ----------
    name : str
        The name of its entry point in the group ``dpdist``.
    distribution, version : str
        The name and version of the package that declares the entry point.
    components : mapping
        From each kind of component to the names that the plugin offers. The kinds are
        ``"objectives"``, ``"constraint_sets"``, ``"mechanisms"``, ``"schedules"`` and
        ``"algorithms"``. A kind with no names is left out.
    problems : tuple of str
        One message for each thing that went wrong. It is empty for a healthy plugin.

    Examples
    --------
    >>> from dpdist import registry
    >>> next(p.components for p in registry.plugins() if p.name == "schedules")
    {'schedules': ('constant', 'inverse-sqrt')}
    """

    name: str
    distribution: str
    version: str
    components: Mapping[str, tuple[str, ...]] = attrs.field(factory=dict, hash=False)
    problems: tuple[str, ...] = ()


@attrs.frozen
class Offer:
    """One component of one plugin."""

    kind: str
    name: str
    distribution: str
    factory: Callable[..., Any]

    @property
    def full_name(self) -> str:
        return f"{self.distribution}:{self.name}"


@attrs.define
class _Plugin:
    name: str
    distribution: str
    version: str
    entry: metadata.EntryPoint | None
    offers: list[Offer] = attrs.field(factory=list)
    problems: list[str] = attrs.field(factory=list)
    loaded: bool = False

    @property
    def identity(self) -> tuple[str, str, str | None]:
        return self.distribution, self.name, self.entry.value if self.entry else None


class Catalogue:
    """Everything that the installed plugins offer."""

    def __init__(self) -> None:
        self._plugins: list[_Plugin] = []
        self._loading = False
        self.complete = False

    def load(self) -> None:
        """Load any new plugins, and retry those that failed to load."""
        if self._loading:  # a plugin is looking a name up while it is imported
            return
        self._loading, self.complete = True, False
        try:
            importlib.invalidate_caches()
            self._plugins = [plugin for plugin in self._plugins if plugin.loaded]
            known = {plugin.identity for plugin in self._plugins}
            for plugin in _installed():
                if plugin.identity not in known:
                    self._add(plugin)
            self._plugins = sorted(self._plugins, key=_listing_order)
            self.complete = True
        finally:
            self._loading = False

    def _add(self, plugin: _Plugin) -> None:
        twin = next((other for other in self._plugins if other.name == plugin.name), None)
        if twin is not None:
            plugin.problems.append(
                f"{twin.distribution} also has an entry point named {plugin.name!r}. "
                "Both are loaded; rename one."
            )
        self._plugins.append(plugin)
        try:
            if plugin.entry is not None:
                self._collect(plugin, _import(plugin.entry))
                plugin.loaded = True
        except (Exception, SystemExit) as error:
            plugin.problems.append(f"It failed to load: {type(error).__name__}: {error}")

    def matching(self, kind: str, name: object) -> list[Offer]:
        """The offers that `name` could mean. A built-in one takes priority over all others."""
        offers = [offer for offer in self._offers(kind) if name in (offer.name, offer.full_name)]
        return [offer for offer in offers if offer.distribution == "dpdist"] or offers

    def names(self, kind: str) -> list[str]:
        """For each offer, its bare name if that is unambiguous, and otherwise its full name."""
        return sorted(
            offer.name if self.matching(kind, offer.name) == [offer] else offer.full_name
            for offer in self._offers(kind)
        )

    def plugins(self) -> list[PluginInfo]:
        return [self._describe(plugin) for plugin in self._plugins]

    def _offers(self, kind: str) -> list[Offer]:
        return [offer for plugin in self._plugins for offer in plugin.offers if offer.kind == kind]

    def _describe(self, plugin: _Plugin) -> PluginInfo:
        components: dict[str, tuple[str, ...]] = {}
        problems = list(plugin.problems)
        for offer in sorted(plugin.offers, key=lambda offer: (offer.kind, offer.name)):
            components[offer.kind] = (*components.get(offer.kind, ()), offer.name)
            rivals = [other for other in self.matching(offer.kind, offer.name) if other != offer]
            if rivals:
                problems.append(
                    f"{rivals[0].distribution} also offers {offer.name!r} among the {offer.kind}. "
                    f"Rename it, or look it up as {offer.full_name!r}."
                )
        return PluginInfo(
            plugin.name, plugin.distribution, plugin.version, components, tuple(problems)
        )

    def _collect(self, plugin: _Plugin, module: object) -> None:
        manager = pluggy.PluginManager("dpdist")
        manager.add_hookspecs(hookspecs)
        manager.register(module, plugin.name)
        marked = {hook.name for hook in manager.get_hookcallers(module) or []}
        for name in sorted(marked.difference(_HOOKS)):
            closest = difflib.get_close_matches(name, _HOOKS, n=1, cutoff=0)[0]
            plugin.problems.append(f"There is no hook named {name!r}. Did you mean {closest!r}?")
        for kind, hook in zip(_INTERFACES, _HOOKS, strict=True):
            if hook not in marked and hasattr(module, hook):
                plugin.problems.append(f"{hook} is not marked. Put @dpdist.hookimpl above it.")
            try:
                for offered in getattr(manager.hook, hook)():
                    self._accept(plugin, kind, offered)
            except (Exception, SystemExit) as error:
                plugin.problems.append(f"{hook} raised {type(error).__name__}: {error}")
        if not plugin.offers and not plugin.problems:
            plugin.problems.append(
                f"It offers nothing. Return {{name: class}} from one of {', '.join(_HOOKS)}."
            )

    def _accept(self, plugin: _Plugin, kind: str, offered: object) -> None:
        if not isinstance(offered, Mapping):
            plugin.problems.append(
                f"dpdist_{kind} returned a {type(offered).__name__}. Return {{name: class}}."
            )
            return
        interface = _INTERFACES[kind]
        for name, factory in offered.items():
            if not isinstance(name, str) or not name or ":" in name:
                plugin.problems.append(f"{name!r} is not a name. Use text without a colon.")
            elif not callable(factory) or (
                isinstance(factory, type) and not issubclass(factory, interface)
            ):
                plugin.problems.append(
                    f"{name!r} is {factory!r}. Offer a subclass of dpdist.{interface.__name__}."
                )
            elif self.matching(kind, f"{plugin.distribution}:{name}"):
                plugin.problems.append(f"{plugin.distribution} offers {name!r} twice. Drop one.")
            else:
                plugin.offers.append(Offer(kind, name, plugin.distribution, factory))


def _installed() -> list[_Plugin]:
    """The installed plugins: dpdist's own first, and then the others by name."""
    found: list[_Plugin] = []
    seen: set[str] = set()
    for distribution in metadata.distributions():
        if "[dpdist]" not in _entry_point_text(distribution):
            continue
        name = re.sub(r"[-_.]+", "-", distribution.metadata["Name"] or "unnamed").lower()
        if name in seen:  # a copy further down sys.path, which an import would not reach
            continue
        seen.add(name)
        version = distribution.version or ""
        try:
            entries = distribution.entry_points.select(group="dpdist")
            found += [_Plugin(entry.name, name, version, entry) for entry in entries]
        except Exception as error:
            problem = f"Its entry points cannot be read ({error}). Reinstall it."
            found.append(_Plugin(name, name, version, None, problems=[problem]))
    return sorted(found, key=_listing_order)


def _listing_order(plugin: _Plugin) -> tuple[bool, str, str]:
    return plugin.distribution != "dpdist", plugin.name, plugin.distribution


def _import(entry: metadata.EntryPoint) -> object:
    """Import a plugin, even one that was installed as editable after Python started.

    An editable install is found through a .pth file, which Python reads only at start-up.
    """
    try:
        return entry.load()
    except ModuleNotFoundError as error:
        is_own_module = f"{entry.module}.".startswith(f"{error.name}.")
        if not is_own_module or entry.dist is None:
            raise
    for file in entry.dist.files or []:
        if file.suffix == ".pth":
            path = Path(file.locate())
            site.addpackage(str(path.parent), path.name, None)
    return entry.load()


def _entry_point_text(distribution: metadata.Distribution) -> str:
    try:
        return distribution.read_text("entry_points.txt") or ""
    except (OSError, ValueError):
        return ""
