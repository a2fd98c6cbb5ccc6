"""The side of a result that may be published, and its JSON form, which can run no code."""

import json
import math
from collections.abc import Sequence
from typing import Any, NoReturn

import attrs
import numpy as np

from dpdist._support.checks import Array, read_only, whole
from dpdist._support.saved import PickledByField, entry, opened, plain
from dpdist.algorithms.base import Settings
from dpdist.errors import InputError
from dpdist.interfaces import Mechanism
from dpdist.limits import Outlook
from dpdist.mechanisms import dpdist_mechanisms
from dpdist.model.examples import WeightedExamples
from dpdist.privacy.guarantee import Guarantee

FORMAT_VERSION = 1
_SAME_NUMBERS = attrs.cmp_using(eq=np.array_equal, require_same_type=False)


@attrs.frozen(kw_only=True, getstate_setstate=False)
class Round(PickledByField):
    """One round of a solve: its signal, its noisy answer and its privacy loss.

    ``result.public.trace`` holds one for each signal. All of it may be published. A round that got
    no answer, such as the last one, has only its signal and spends nothing.

    Attributes
    ----------
    signal : ndarray of shape (T,)
        The vector that was broadcast. It is in the units of an allocation, or of the objective's
        gradient for ``"projected-gradient"``.
    answer : ndarray or None
        The noisy answer that the algorithm received. For a :class:`Question` it has shape
        (blocks,), and holds the sum over each block of slots in the units of the total. For a
        :class:`Vote` it has shape (cells,), and holds the number of users in each cell. For
        ``"projected-gradient"`` it has shape (T,), and holds the gradient.
    edges : tuple of int or None
        For a :class:`Question`, the edges of the blocks, from 0 to T. Otherwise None.
    radius : float or None
        The l1 clipping radius that the :class:`Question` asked for, in the units of an allocation.
        None if it asked for none.
    cells : int or None
        For a :class:`Vote`, the number of counts in the answer. Otherwise None.
    noise_scale : float
        The scale of the noise, in the units of the answer. For Gaussian noise it is the standard
        deviation. For Laplace noise it is the standard deviation divided by :math:`\\sqrt2`.
    epsilon, delta : float
        The privacy loss of this answer by itself. If δ is 0, the rounds' ε add up to the
        guarantee's ε, less what ``size="noisy"`` spent. Gaussian releases together cost less than
        the sum of their separate losses.

    Examples
    --------
    >>> from dpdist import Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> problem = Problem(Tracking([30, 70]), Users(Box(delta=1.0), {"upper": np.ones((100, 2))}))
    >>> first, last = Solver(epsilon=0.5, rounds=2).solve(problem).public.trace
    >>> first.answer.shape, round(first.noise_scale, 2), first.epsilon, last.answer
    ((2,), 2.0, 0.5, None)
    """

    signal: Array = attrs.field(eq=_SAME_NUMBERS, hash=False)
    answer: Array | None = attrs.field(default=None, eq=_SAME_NUMBERS, hash=False)
    edges: tuple[int, ...] | None = None
    radius: float | None = None
    cells: int | None = None
    noise_scale: float = 0.0
    epsilon: float = 0.0
    delta: float = 0.0


@attrs.frozen(kw_only=True, eq=False, getstate_setstate=False)
class Record(PickledByField):
    """The fields of `PublicResult`, which documents them and adds what needs a site's code."""

    signals: Array
    guarantee: Guarantee
    settings: Settings
    size: int
    step_sizes: tuple[float | None, ...] = ()
    weights: tuple[float, ...] = ()
    cost_weights: tuple[float, ...] = attrs.field(default=(), repr=False)
    outlooks: tuple[Outlook, ...] = attrs.field(default=(), repr=False)
    trace: tuple[Round, ...] = attrs.field(default=(), repr=False)
    #: The examples that the algorithm published. After unpickling they are compressed bytes.
    _examples: WeightedExamples | bytes | None = attrs.field(default=None, repr=False)


@attrs.frozen
class NamedMechanism(Mechanism):
    """A placeholder for a plugin's mechanism, of which only the name was saved."""

    name: str
    norm = "l1"

    def perturb(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError(f"Only the name of {self.name} was saved. Pass the mechanism itself.")

    calibrate = perturb  # so that a solve refuses it before the charge


def document_of(public: Record) -> dict[str, Any]:
    settings = public.settings
    return {
        "format_version": FORMAT_VERSION,
        "guarantee": json.loads(public.guarantee.to_json()),
        "settings": {
            "algorithm": settings.algorithm,
            "mechanism": _name(settings.mechanism),
            "steps": list(map(float, settings.steps)),
            "shares": list(map(float, settings.shares)),
            "details": {key: plain(value) for key, value in settings.details.items()},
        },
        "size": int(public.size),
        "step_sizes": public.step_sizes,
        "weights": public.weights,
        **prices_document(public.cost_weights, public.outlooks),
        "signals": public.signals.tolist(),
        "trace": list(map(_round_document, public.trace)),
    }


def fields_from(text: str | bytes) -> dict[str, Any]:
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
        signals, step_sizes, weights = broadcasts_from(document)
        trace = entry(document, "trace", dict | None, depth=1) if "trace" in document else ()
        if len(signals) > settings.rounds:
            raise ValueError("signals must hold a row of numbers per round")
        if len(trace) not in (0, len(signals)):
            raise ValueError("trace must hold an entry per signal")
        return {
            "signals": signals,
            "guarantee": guarantee_from(document),
            "settings": settings,
            "size": whole("size", document["size"]),
            "step_sizes": step_sizes,
            "weights": weights,
            **prices_from(document),
            "trace": tuple(map(_round_from, trace, signals)),
        }


def broadcasts_from(
    document: dict[str, Any],
) -> tuple[Array, tuple[float | None, ...], tuple[float, ...]]:
    """The signals, their step sizes and their weights."""
    signals = read_only(np.array(entry(document, "signals", float, depth=2)))
    step_sizes = entry(document, "step_sizes", float | None, depth=1)
    weights = entry(document, "weights", float, depth=1)
    if not signals.size:
        raise ValueError("signals must hold a row of numbers per round")
    if len(weights) not in (0, len(signals)) or len(step_sizes) != len(weights):
        raise ValueError("step_sizes and weights must hold an entry per signal")
    if weights and not (weights[0] == 1 and all(0 <= weight <= 1 for weight in weights)):
        raise ValueError("weights must start at 1, and be from 0 to 1")
    if any(step is not None and step <= 0 for step in step_sizes):
        raise ValueError("step_sizes must be positive")
    return signals, step_sizes, weights


def prices_document(cost_weights: Sequence[float], outlooks: Sequence[Outlook]) -> dict[str, Any]:
    tables = (attrs.asdict(outlook).items() for outlook in outlooks)
    return {
        "cost_weights": cost_weights,
        "outlooks": [{name: values.tolist() for name, values in table} for table in tables],
    }


def prices_from(document: dict[str, Any]) -> dict[str, Any]:
    """Undo `prices_document`. An older document has neither key."""
    saved: dict[str, Any] = {"cost_weights": [], "outlooks": [], **document}
    cost_weights = entry(saved, "cost_weights", float, depth=1)
    if len(cost_weights) not in (0, len(saved["signals"])) or min(cost_weights, default=0) < 0:
        raise ValueError("cost_weights must hold a number of 0 or more per signal")
    outlooks = []
    for table in entry(saved, "outlooks", dict, depth=1):
        names = attrs.fields_dict(Outlook)
        rows = read_only(np.array([entry(table, name, float, depth=1) for name in names]))
        outlooks.append(Outlook(**dict(zip(names, rows, strict=True))))
    return {"cost_weights": cost_weights, "outlooks": tuple(outlooks)}


def guarantee_from(document: dict[str, Any]) -> Guarantee:
    saved = entry(document, "guarantee", dict)
    entry(saved, "conditions", list)  # only a standalone guarantee can be older than this key
    if "subject" in saved:
        entry(saved, "earlier", list)  # every writer of "subject" also writes "earlier"
    return Guarantee.from_json(json.dumps(saved))


def _round_document(row: Round) -> dict[str, Any] | None:
    if row.answer is None:
        return None
    return {
        "answer": row.answer.tolist(),
        "edges": row.edges,
        "radius": row.radius,
        "cells": row.cells,
        "noise_scale": row.noise_scale,
        "epsilon": plain(row.epsilon),
        "delta": row.delta,
    }


def _round_from(saved: dict[str, Any] | None, signal: Array) -> Round:
    if saved is None:
        return Round(signal=signal)
    answer = read_only(np.array(entry(saved, "answer", float, depth=1)))
    edges = None if saved["edges"] is None else entry(saved, "edges", int, depth=1)
    cells = entry(saved, "cells", int | None)
    if len(answer) != (cells or (len(signal) if edges is None else len(edges) - 1)):
        raise ValueError("an answer must hold a number per block or cell")
    return Round(
        signal=signal,
        answer=answer,
        edges=edges,
        radius=entry(saved, "radius", float | None),
        cells=cells,
        noise_scale=entry(saved, "noise_scale", float),
        epsilon=math.inf if saved["epsilon"] == "inf" else entry(saved, "epsilon", float),
        delta=entry(saved, "delta", float),
    )


def _name(mechanism: Mechanism) -> str:
    """The mechanism's name only, because a plugin's attributes or repr could hold exact sums."""
    if isinstance(mechanism, NamedMechanism):
        return mechanism.name
    kind = type(mechanism)
    built_in = {factory: name for name, factory in dpdist_mechanisms().items()}
    return built_in.get(kind, f"{kind.__module__}.{kind.__qualname__}")
