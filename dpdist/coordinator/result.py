"""The side of a result that may be published, and its JSON form, which can run no code."""

import json
import math
from typing import Any, NoReturn, Self

import attrs
import numpy as np

from dpdist._support.checks import Array, read_only, whole
from dpdist._support.saved import PickledByField, entry, opened
from dpdist.algorithms.base import Settings
from dpdist.errors import InputError
from dpdist.interfaces import Mechanism
from dpdist.mechanisms import dpdist_mechanisms
from dpdist.privacy.guarantee import Guarantee

FORMAT_VERSION = 1


@attrs.frozen(kw_only=True, eq=False, getstate_setstate=False)
class PublicResult(PickledByField):
    """The differentially private side of a result. All of it may be published.

    Attributes
    ----------
    signals
        Shape (rounds, T): everything that was broadcast. These are points to project for
        ``"mirror-descent"``, and noisy gradients for ``"projected-gradient"``. A solve that
        stopped early has fewer rows than ``settings.rounds``.
    guarantee
        What is protected, and from whom.
    settings
        The rounds, steps, budget split and mechanism.
    size
        The number of users that set the steps: the public number, estimate or noisy count.
    step_sizes
        For each signal, None if users project the signal itself. Otherwise they project their last
        point, at first 0, minus this multiple of it. An owner's rows share the step equally.
    weights
        For each signal, the weight of its projection in the running average that is a user's
        allocation. This and `step_sizes` are empty in a pickle that did not record them.

    Examples
    --------
    See :class:`Result`.
    """

    signals: Array
    guarantee: Guarantee
    settings: Settings
    size: int
    step_sizes: tuple[float | None, ...] = ()
    weights: tuple[float, ...] = ()

    def to_json(self) -> str:
        """JSON text with the attributes, every number to the bit, and a ``format_version``."""
        return json.dumps(document_of(self)) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read what :meth:`to_json` wrote. Unlike a pickle, the text can run no code.

        A plugin's mechanism need not be installed. It comes back as an object that has its
        ``name``, and cannot add noise.
        """
        return cls(**_fields_from(text))


@attrs.frozen
class NamedMechanism(Mechanism):
    """Stands for a plugin's mechanism, of which only the name was saved."""

    name: str
    norm = "l1"

    def perturb(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"Only the name of {self.name} was saved. Pass the mechanism itself.")

    calibrate = perturb  # so that a solve refuses it before the charge


def document_of(public: PublicResult) -> dict[str, Any]:
    settings = public.settings
    return {
        "format_version": FORMAT_VERSION,
        "guarantee": json.loads(public.guarantee.to_json()),
        "settings": {
            "algorithm": settings.algorithm,
            "mechanism": _name(settings.mechanism),
            "steps": list(map(float, settings.steps)),
            "shares": list(map(float, settings.shares)),
            "details": {key: _plain(value) for key, value in settings.details.items()},
        },
        "size": int(public.size),
        "step_sizes": public.step_sizes,
        "weights": public.weights,
        "signals": public.signals.tolist(),
    }


def _fields_from(text: str | bytes) -> dict[str, Any]:
    with opened(text, "public result", "PublicResult.to_json", FORMAT_VERSION) as document:
        saved = entry(document, "settings", dict)
        name = entry(saved, "mechanism", str)
        built_in = dpdist_mechanisms().get(name)
        settings = Settings(
            algorithm=entry(saved, "algorithm", str),
            mechanism=built_in() if built_in else NamedMechanism(name),
            steps=entry(saved, "steps", float, depth=1),
            shares=entry(saved, "shares", float, depth=1),
            details=entry(saved, "details", dict),
        )
        signals = np.array(entry(document, "signals", float, depth=2))
        step_sizes = entry(document, "step_sizes", float | None, depth=1)
        weights = entry(document, "weights", float, depth=1)
        if not signals.size or len(signals) > settings.rounds:
            raise ValueError("signals must hold a row of numbers per round")
        if len(weights) not in (0, len(signals)) or len(step_sizes) != len(weights):
            raise ValueError("step_sizes and weights must hold an entry per signal")
        if weights and not (weights[0] == 1 and all(0 <= weight <= 1 for weight in weights)):
            raise ValueError("weights must start at 1, and be from 0 to 1")
        if any(step is not None and step <= 0 for step in step_sizes):
            raise ValueError("step_sizes must be positive")
        entry(document["guarantee"], "conditions", list)  # only older formats may lack them
        return {
            "signals": read_only(signals),
            "guarantee": Guarantee.from_json(json.dumps(document["guarantee"])),
            "settings": settings,
            "size": whole("size", document["size"]),
            "step_sizes": step_sizes,
            "weights": weights,
        }


def _name(mechanism: Mechanism) -> str:
    """Its name alone: a plugin's attributes and repr could hold anything, even exact sums."""
    if isinstance(mechanism, NamedMechanism):
        return mechanism.name
    kind = type(mechanism)
    built_in = {factory: name for name, factory in dpdist_mechanisms().items()}
    return built_in.get(kind, f"{kind.__module__}.{kind.__qualname__}")


def _plain(value: object) -> object:
    """The value if JSON has its type, and otherwise its text."""
    finite = isinstance(value, float) and math.isfinite(value)
    return value if finite or isinstance(value, int | str | None) else str(value)
