"""The statement of what a solve protects."""

import json
import math
import textwrap
from collections.abc import Iterable
from typing import Self

import attrs

from dpdist._support.saved import PickledByField, entry, opened

FORMAT_VERSION = 1


def _texts(value: Iterable[str]) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else tuple(value)


@attrs.frozen(kw_only=True, getstate_setstate=False)
class Guarantee(PickledByField):
    r"""What the signals of one solve reveal. Print it for the same in plain words.

    For adjacent datasets :math:`D, D'` and any set :math:`S` of signal sequences,

    .. math:: P(\text{signals}(D) \in S) \le e^\varepsilon P(\text{signals}(D') \in S) + \delta .

    Attributes
    ----------
    epsilon, delta
        What the solve spent. Both are 0 if it used no private data.
    unit
        What is protected, such as ``"user"``.
    adjacency
        What is hidden about one unit: a phrase for each kind of user.
    public
        What is not protected.
    mechanism
        The class name of the noise mechanism.
    releases
        How many times noise was drawn.
    float_safe
        Whether every release was an exact integer sum plus exactly sampled noise.
    simulation
        Whether the noise came from a seed. Then nothing is protected from anyone who can guess it.
    conditions
        What the guarantee depends on, a sentence each, such as choices in reading a file that were
        guessed from its private rows. Empty when it holds outright.

    Examples
    --------
    >>> guarantee = Guarantee(
    ...     epsilon=1.0, delta=0.0, unit="user", adjacency=["the whole record"],
    ...     public=["the objective"], mechanism="Laplace", releases=3,
    ...     float_safe=True, simulation=False,
    ... )
    >>> print(str(guarantee).splitlines()[0])
    The signals are differentially private with epsilon = 1 and delta = 0.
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

    def __str__(self) -> str:
        if math.isinf(self.epsilon):
            return (
                "NO PRIVACY: epsilon is infinite, so no noise was added. "
                "The signals reveal the exact sums. Publish nothing."
            )
        claim = (
            "signals are differentially private with "
            f"epsilon = {self.epsilon:.12g} and delta = {self.delta:.12g}"
        )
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
        lines += [f"{label + ':':11}{text}" for label, text in facts.items()]
        wrapper = textwrap.TextWrapper(96, subsequent_indent=" " * 11, break_on_hyphens=False)
        return "\n".join(map(wrapper.fill, lines))

    def _noise(self) -> str:
        if not self.releases:
            return "none was needed, because the signal uses no private data."
        safety = (
            "exact integer arithmetic, safe against floating-point leaks"
            if self.float_safe
            else "floating-point arithmetic, so the proof holds for real numbers only"
        )
        return f"{self.mechanism}, {self.releases} release{'s' * (self.releases != 1)}, {safety}."

    def to_json(self) -> str:
        """JSON text with the attributes, the plain words and a ``format_version``.

        JSON has no infinity, so an infinite `epsilon` is the text ``"inf"``.
        """
        fields = attrs.asdict(self)
        if math.isinf(self.epsilon):
            fields["epsilon"] = "inf"
        document = {"format_version": FORMAT_VERSION, **fields, "statement": str(self)}
        return json.dumps(document, indent=2) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Read what :meth:`to_json` wrote."""
        with opened(text, "guarantee", "Guarantee.to_json", FORMAT_VERSION) as saved:
            saved.setdefault("conditions", [])
            return cls(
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
            )
