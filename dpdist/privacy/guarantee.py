"""The statement of what a solve protects."""

import json
import math
import textwrap
from collections.abc import Iterable
from typing import Any, Self

import attrs

from dpdist._support.saved import PickledByField, entry, opened, plain

FORMAT_VERSION = 1
#: What a guarantee can be about, and the words that its statement uses for each.
_SUBJECTS = {"solve": "signals are", "population": "population is", "signal": "signal is"}
_OF_THE_PRIOR = "For the prior: "
_RESPONDERS = "People who only respond to a signal send nothing, and so give nothing away."


def _texts(value: Iterable[str]) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else tuple(value)


@attrs.frozen(kw_only=True, getstate_setstate=False)
class Guarantee(PickledByField):
    r"""The differential privacy guarantee of a solve, a population or a signal.

    Print it to read the guarantee in plain words. For adjacent datasets :math:`D, D'` and any set
    :math:`S` of signal sequences,

    .. math:: P(\text{signals}(D) \in S) \le e^\varepsilon P(\text{signals}(D') \in S) + \delta .

    :doc:`/privacy` has the assumptions and the proof.

    Attributes
    ----------
    epsilon, delta : float
        What the solve spent. Both are 0 if it used no private data. :attr:`total` adds what was
        spent on its prior.
    unit : str
        The protected unit, such as ``"user"``.
    adjacency : tuple of str
        What is hidden about one unit, with one phrase for each kind of user.
    public : tuple of str
        What is not protected, with one phrase for each item.
    mechanism : str
        The class name of the noise mechanism.
    releases : int
        The number of releases: noisy sums, votes or counts.
    float_safe : bool
        Whether every release was an exact integer sum plus exactly sampled noise. If not, the proof
        holds only for real numbers, and not for floating-point arithmetic.
    simulation : bool
        Whether the noise came from a seed. If so, nothing is protected from anyone who can guess
        the seed.
    conditions : tuple of str
        What the guarantee depends on, with one sentence for each condition. An example is a choice
        in reading a file that was guessed from its private rows. Empty if the guarantee holds
        unconditionally.
    earlier : tuple of Guarantee
        If the solver had a learned prior, the guarantee of each run that the prior was learned in,
        the oldest first. `float_safe`, `simulation` and `conditions` cover those runs too.
    subject : str
        What the printed statement is about: ``"solve"``, ``"population"`` or ``"signal"``.

    Examples
    --------
    >>> from dpdist import Guarantee, Problem, Solver, Users
    >>> from dpdist.problems import Box, Tracking
    >>> problem = Problem(Tracking([30, 70]), Users(Box(delta=1.0), {"upper": np.ones((100, 2))}))
    >>> guarantee = Solver(epsilon=1.0, rounds=3).solve(problem).public.guarantee
    >>> print(guarantee)
    The signals are differentially private with epsilon = 1 and delta = 0.
    Protected: one user.
    ...
    >>> guarantee.releases, guarantee.float_safe
    (2, True)
    >>> Guarantee.from_json(guarantee.to_json()) == guarantee
    True
    """

    epsilon: float = attrs.field(converter=float)
    delta: float = attrs.field(converter=float)
    unit: str
    adjacency: tuple[str, ...] = attrs.field(converter=_texts)
    public: tuple[str, ...] = attrs.field(converter=_texts)
    mechanism: str
    releases: int
    float_safe: bool
    simulation: bool
    conditions: tuple[str, ...] = attrs.field(default=(), converter=_texts)
    earlier: tuple["Guarantee", ...] = ()
    subject: str = attrs.field(default="solve", eq=False)

    @property
    def total(self) -> tuple[float, float]:
        """The (ε, δ) for someone whose data was in this run and in every `earlier` one.

        Each run is private whatever its prior is, so by sequential composition the losses add up.
        That holds for a change to the person's data that each run's adjacency hides.
        """
        runs = (*self.earlier, self)
        return sum(run.epsilon for run in runs), sum(run.delta for run in runs)

    def _after(self, prior: "Guarantee") -> Self:
        """This guarantee, for a run that started from a population with the guarantee `prior`."""
        inherited = [_OF_THE_PRIOR + each.removeprefix(_OF_THE_PRIOR) for each in prior.conditions]
        if math.isinf(prior.epsilon):
            inherited.append(f"{_OF_THE_PRIOR}It had no noise, so its data must have been public.")
        last = [attrs.evolve(prior, earlier=())] if prior.releases else []
        return attrs.evolve(
            self,
            float_safe=self.float_safe and prior.float_safe,
            simulation=self.simulation or prior.simulation,
            conditions=dict.fromkeys([*self.conditions, *inherited]),
            earlier=(*prior.earlier, *last),
        )

    def __str__(self) -> str:
        wrapper = textwrap.TextWrapper(96, subsequent_indent=" " * 11, break_on_hyphens=False)
        if math.isinf(self.epsilon):
            return (
                "NO PRIVACY: epsilon is infinite, so no noise was added. "
                "The signals reveal the exact sums. Publish nothing."
            )
        if self == OF_PUBLIC_DATA:
            return wrapper.fill(
                f"No private data is behind this {self.subject}. Its examples were given as "
                f"public, and nothing about them is protected. {_RESPONDERS}"
            )
        loss = _loss(self.epsilon, self.delta)
        if self.earlier:
            loss = (
                f"{_loss(*self.total)} for someone who was in this run and in all that are behind "
                f"its prior, and with {loss} for someone who was in this run alone"
            )
        claim = f"{_SUBJECTS[self.subject]} differentially private with {loss}"
        lines = [f"The {claim}."]
        if self.conditions:
            lines = [
                f"CONDITIONAL: only under the conditions below, the {claim}. "
                "Where one fails, the loss can be far greater.",
                *(f"Condition: {condition}" for condition in self.conditions),
            ]
        if self.simulation:
            lines.insert(
                0,
                "SIMULATION: the noise came from a seed, and anyone who guesses it can take the "
                "noise out. Publish nothing. What follows would hold without the seed.",
            )
        facts = {
            "Protected": f"one {self.unit}.",
            "Adjacency": f"it hides {'; or '.join(self.adjacency)}.",
            "Public": f"{'; '.join(self.public)}.",
            "Trusted": "the coordinator, which sees exact sums, and whoever holds the data. "
            "Other users need not be, even if they all act together.",
            "Noise": self._noise(),
            "Publish": "the public side only: the signals, the settings and this guarantee. "
            "Each allocation is for its own user alone. The aggregate, the cost and anything "
            "else computed from the data are not protected.",
        }
        if self.subject != "solve":
            facts["Publish"] = (
                f"the {self.subject} and this guarantee. Each allocation is for its own user "
                "alone, and a measured load is not protected."
            )
            runs = "the runs named here" if self.earlier else "the run that learned it"
            facts["Covers"] = f"each {self.unit} whose data was in {runs}. {_RESPONDERS}"
        for number, run in enumerate(self.earlier, start=1):
            facts[f"Prior {number}"] = (
                f"an earlier run with {_loss(run.epsilon, run.delta)} for one {run.unit}. "
                f"It hides {'; or '.join(run.adjacency)}. Public: {'; '.join(run.public)}."
            )
        lines += [f"{label + ':':11}{text}" for label, text in facts.items()]
        return "\n".join(map(wrapper.fill, lines))

    def _noise(self) -> str:
        if not self.releases:
            reader = "this run" if self.earlier else "the signal"
            return f"none was needed, because {reader} uses no private data."
        safety = (
            "exact integer arithmetic, safe against floating-point leaks"
            if self.float_safe
            else "floating-point arithmetic, so the proof holds for real numbers only"
        )
        return f"{self.mechanism}, {self.releases} release{'s' * (self.releases != 1)}, {safety}."

    def to_json(self) -> str:
        """Write the guarantee as JSON.

        Returns
        -------
        str
            JSON text with the attributes, the printed ``statement`` and a ``format_version``; see
            :doc:`/reference/stored-data`. JSON has no infinity, so an infinite `epsilon` is written
            as the text ``"inf"``.
        """
        fields = attrs.asdict(self)
        for run in (fields, *fields["earlier"]):
            run["epsilon"] = plain(run["epsilon"])
        document = {"format_version": FORMAT_VERSION, **fields, "statement": str(self)}
        return json.dumps(document, indent=2) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read a guarantee that :meth:`to_json` wrote.

        Parameters
        ----------
        text : str or bytes
            The JSON text.

        Returns
        -------
        Guarantee

        Raises
        ------
        InputError
            If the text is not a saved guarantee, or has a format version that is not known.
        """
        with opened(text, "guarantee", "Guarantee.to_json", FORMAT_VERSION) as saved:
            return cls._from_fields(saved)

    @classmethod
    def _from_fields(cls, saved: dict[str, Any]) -> Self:
        saved = {"conditions": [], "earlier": [], "subject": "solve"} | saved
        guarantee = cls(
            epsilon=math.inf if saved["epsilon"] == "inf" else entry(saved, "epsilon", float),
            delta=entry(saved, "delta", float),
            unit=entry(saved, "unit", str),
            adjacency=entry(saved, "adjacency", str, depth=1),
            public=entry(saved, "public", str, depth=1),
            mechanism=entry(saved, "mechanism", str),
            releases=entry(saved, "releases", int),
            float_safe=entry(saved, "float_safe", bool),
            simulation=entry(saved, "simulation", bool),
            conditions=entry(saved, "conditions", str, depth=1),
            earlier=tuple(map(cls._from_fields, entry(saved, "earlier", dict, depth=1))),
            subject=entry(saved, "subject", str),
        )
        if min(guarantee.epsilon, guarantee.delta, guarantee.releases) < 0:
            raise ValueError("epsilon, delta and releases cannot be negative")
        if guarantee.subject not in _SUBJECTS:
            raise ValueError(f"subject must be one of {list(_SUBJECTS)}")
        return guarantee


def _loss(epsilon: float, delta: float) -> str:
    return f"epsilon = {epsilon:.12g} and delta = {delta:.12g}"


#: The guarantee of a population that is built from public data, and not learned.
OF_PUBLIC_DATA = Guarantee(
    epsilon=0,
    delta=0,
    unit="user",
    adjacency=(),
    public="every example",
    mechanism="none",
    releases=0,
    float_safe=True,
    simulation=False,
    subject="population",
)
