"""Attempts to leak through a cost, a node or a matrix: by one's own report, or by the others'."""

import attrs
import numpy as np
import pytest
import scipy.sparse

from dpdist import (
    Coordinator,
    Group,
    InputError,
    Limit,
    Outlook,
    PluginError,
    Problem,
    ProtocolError,
    Question,
    Sensitivity,
    Site,
    Solver,
    Users,
    Vote,
)
from dpdist.execution import LocalExecutor
from dpdist.model.answers import answer
from dpdist.model.shard import Shard
from dpdist.problems import Box, Located, Mapped, WithCost
from dpdist.problems.ev_charging import EVCharging
from tests.toys import Caps, Distance, Priced, Recorder, Says, Script

pytestmark = pytest.mark.filterwarnings("ignore:The constraint set failed")
CLIP = Sensitivity.clipped(l1=2.0)
CARS = EVCharging(slot_hours=1.0, energy_limit=3.0)
ROWS, SLOTS, NODES = 9, 4, 3


def released(users, question, chunk_rows=None):
    """The exact integers that reach the mechanism, and the scale of their noise at epsilon 1."""
    recorder, executor = Recorder(), LocalExecutor(chunk_rows=chunk_rows)
    algorithm = Script(question, np.zeros(len(question.point)))
    solver = Solver(1.0, algorithm=algorithm, mechanism=recorder, executor=executor)
    solver.solve(Problem(Distance(np.zeros(len(question.point))), users, size=10))
    return recorder.calls[0]


def rows_of(params, rows):
    return {name: values[rows] for name, values in params.items()}


# A report is bounded.


class Doubling(Caps):
    def map_to_total(self, allocations, *, upper):
        return 2 * allocations

    def map_from_total(self, points, *, upper):
        return 2 * points


@pytest.mark.parametrize(
    "build",
    [
        lambda: WithCost(Caps()),
        lambda: Located(Caps(), nodes=1),
        lambda: Mapped(Caps(CLIP), dimension=2, clip=Sensitivity(l1=1.0)),
        lambda: Group(Priced(Sensitivity(l1=1.0)), 5),
        lambda: Group(Doubling(), 5),
        lambda: Users(Priced(Sensitivity(l1=1.0)), {"upper": [[1.0]], "price": [1.0]}),
        lambda: Users(Doubling(), {"upper": [[1.0]]}),
    ],
)
def test_a_declared_bound_is_refused(build):
    with pytest.raises(InputError, match="declared bound"):
        build()


@pytest.mark.parametrize("cost_weight", [0.0, 5e-324, 1.0, 1e12, 1.7e308])
@pytest.mark.parametrize("options", [{}, {"radius": 0.5, "edges": (0, 1, 4)}])
def test_hostile_users_differ_by_no_more_than_the_noise_allows(cost_weight, options):
    constraint = Located(WithCost(Mapped(Box(delta=1.0), dimension=2, clip=CLIP)), nodes=2)
    question, reports = Question([1.0, -1.0, 3.0, 1.0], cost_weight=cost_weight, **options), []
    for node, size, cost in [(0, 9.0, -1.0), (1, -9.0, 1e-9), (1, 1e150, 1e308), (0, 1e308, 0.0)]:
        params = {"lower": [[-1e9] * 2], "upper": [[1e9] * 2], "cost": [[cost, -cost]]}
        params |= {"node": [node], "matrix": [size * np.eye(2)], "stiffness": [abs(cost) * node]}
        report, scale = released(Users(constraint, params), question)
        reports.append(report)
    widest = max(np.abs(one - other).sum() for one in reports for other in reports)
    assert 0.49 * scale < widest <= scale


@pytest.mark.parametrize("nodes", [[0, 0, 0], [0, 1, 0], [2, 0, 1]])
def test_an_owner_on_several_nodes_is_clipped_as_one(nodes):
    params = {"value": np.tile([5.0, -5.0], (3, 1)), "fault": [0] * 3, "node": nodes}
    users = Users(Located(Says(), nodes=3), params, owners=[7] * 3)
    report, scale = released(users, Question(np.zeros(6)))
    shares = np.outer(np.bincount(nodes, minlength=3) / 3, [0.25, -0.25])
    np.testing.assert_allclose(report / scale, shares.ravel(), atol=1e-4)


# No row depends on another.


class Fragile(EVCharging):
    """Raises for an energy of 1, and its fused sum for one of 2. That rounds its own way."""

    def project(self, points, /, *, max_rate, energy):
        if (energy == 1).any():
            raise ZeroDivisionError
        return super().project(points, max_rate=max_rate, energy=energy)

    def sum_reports(self, point, encoding, counts, /, *, max_rate, energy):
        if (energy == 2).any():
            raise ZeroDivisionError
        if point[0] < -1:  # that is public, so it may decline
            return None
        points = np.broadcast_to(point, max_rate.shape)
        reports = encoding.encode(self.project(points, max_rate=max_rate, energy=energy))
        return counts @ (reports - (reports > 0))


FRAGILE = Fragile(slot_hours=1.0, energy_limit=3.0)


def crowd(kind):
    """A set and its users. Row 2 overflows, and `Fragile` fails for the rows 4 and 6."""
    rng = np.random.default_rng(0)
    energy = rng.uniform(2.5, 4.0, ROWS)
    energy[[4, 6]] = 1.0, 2.0
    cars = {"max_rate": rng.uniform(1.0, 2.0, (ROWS, SLOTS)), "energy": energy}
    node = {"node": np.array([0, 2, 1, 1, 0, 2, 0, 0, 1])}
    cost = {"cost": rng.normal(size=(ROWS, SLOTS)), "stiffness": rng.choice([0, 0.3, 2], ROWS)}
    cost["cost"][2, :2] = 1.7e308, -1.7e308
    matrix = rng.normal(size=(ROWS, NODES * SLOTS, SLOTS))
    matrix[rng.random(matrix.shape) < 0.5] = 0.0
    matrix[2] *= 1e307
    flat = scipy.sparse.csr_array(matrix.reshape(ROWS, -1))
    priced = {"upper": cars["max_rate"], "price": energy}
    return {
        "kernel": (Located(CARS, NODES), cars | node),
        "fused": (Located(FRAGILE, NODES), cars | node),
        "costs": (WithCost(Located(CARS, NODES)), cars | node | cost),
        "two costs": (Located(WithCost(Priced()), NODES), priced | node | cost),
        "dense": (Mapped(WithCost(FRAGILE), NODES * SLOTS, CLIP), cars | cost | {"matrix": matrix}),
        "sparse": (WithCost(Mapped(CARS, NODES * SLOTS, CLIP)), cars | cost | {"matrix": flat}),
    }[kind]


KINDS = ["kernel", "fused", "costs", "two costs", "dense", "sparse"]
POINT = np.array([0.3, 1.1, 0.7, -0.2, -1.3, 0.4, 0.9, 0.1, 1.0, 0.2, -0.6, 0.8])
CENTRES = np.random.default_rng(1).uniform(0.0, 1.5, (5, 2 * NODES * SLOTS))
PROBE = Question(-POINT, cost_weight=0.5)
QUESTIONS = {
    "sum": Question(POINT),
    "weighed sum": Question(POINT, cost_weight=3.0, radius=1.5),
    "vote": Vote(POINT, CENTRES, probes=[PROBE], cost_weight=3.0),
    "own node": Vote(POINT, CENTRES[:, :4], edges=(0, 1, SLOTS), probes=[PROBE]),
    "by node": Vote(POINT, CENTRES[:, :2], edges=(0, 1, SLOTS), by_node=True, cost_weight=3.0),
}


@pytest.mark.parametrize("owners", [None, [0, 1, 1, 1, 2, 3, 4, 5, 5]], ids=["rows", "owners"])
@pytest.mark.parametrize(
    ("kind", "asked"),
    [(k, q) for k in KINDS for q in QUESTIONS if "node" not in q or k not in ("dense", "sparse")],
)
def test_a_release_is_the_sum_of_what_each_user_gives_alone(kind, asked, owners, monkeypatch):
    monkeypatch.setattr(Shard, "head", lambda shard, _: sound)  # or a lone faulty user is refused
    (constraint, params), question = crowd(kind), QUESTIONS[asked]
    sound = Users(constraint, rows_of(params, [0]))._shard()
    labels, alone = np.array(owners or range(ROWS)), []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        user = Users(constraint, rows_of(params, rows), owners=owners and labels[rows])
        report, scale = released(user, question)
        assert np.abs(report).sum() <= scale / 2
        alone.append(report)
    for chunk_rows in (None, 2):
        together, _ = released(Users(constraint, params, owners=owners), question, chunk_rows)
        assert together.any()
        np.testing.assert_array_equal(together, np.sum(alone, axis=0))


def test_an_owner_of_several_rows_never_reaches_a_fused_sum():
    class Hasty(Caps):
        def sum_reports(self, point, encoding, counts, *, upper):
            reports = encoding.encode(np.clip(point, 0.0, upper))
            return reports.sum(axis=0) if counts.max() == 1 else counts @ reports

    users = Users(Hasty(CLIP), {"upper": np.full((10, 1), 2.0)}, owners=[0] + [1] * 9)
    report, scale = released(users, Question([2.0]))
    assert report[0] == pytest.approx(scale, rel=1e-3)  # two users, with half the bound each


@pytest.mark.parametrize("kind", ["costs", "two costs", "sparse"])
def test_an_answer_has_the_same_bits_in_any_batch(kind):
    constraint, params = crowd(kind)
    points = np.random.default_rng(2).normal(
        size=(ROWS, SLOTS * (NODES if kind == "sparse" else 1))
    )

    def answers(rows):
        with np.errstate(all="ignore"):
            return np.hstack(answer(constraint, rows_of(params, rows), points[rows], 3.0))

    alone = np.vstack([answers([row]) for row in range(ROWS)])
    for rows in (np.arange(ROWS), np.arange(70)[::-1] % ROWS):
        np.testing.assert_array_equal(answers(rows), alone[rows])


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (300, 1), (2, 9000), (9000, 2), (40, 40)])
def test_a_dense_product_has_the_same_bits_in_any_batch(shape):
    rng, mapped = np.random.default_rng(0), Mapped(Caps(), shape[0], CLIP)
    matrix = rng.normal(size=(5, *shape))
    for method, length in zip((mapped.map_from_total, mapped.map_to_total), shape, strict=True):
        vectors = np.asfortranarray(rng.normal(size=(5, length)))
        alone = [method(vectors[[row]], matrix=matrix[[row]])[0] for row in range(5)]
        np.testing.assert_array_equal(method(vectors, matrix=matrix), alone)


@pytest.mark.parametrize("kind", [bool, np.float32, np.float64])
def test_a_sparse_matrix_is_read_the_same_beside_any_other(kind):
    """Its repeated entries are added up, in a type and an order that no other user may set."""
    values = np.random.default_rng(0).lognormal(0, 3, 60).astype(kind)
    own = scipy.sparse.coo_array((values, ([0] * 60, np.arange(60) // 30)), shape=(1, 2))
    unsorted = scipy.sparse.coo_array(([1.0, 1.0], ([0, 0], [1, 0])), shape=(1, 2))
    read = [
        Users(Mapped(Caps(), 1, CLIP), {"upper": np.ones((2, 2)), "matrix": [own, other]})
        .params["matrix"]
        .toarray()[0]
        for other in (own, unsorted)
    ]
    assert read[0].tolist() == read[1].tolist()


def test_one_user_whose_cost_fails_stops_nothing():
    class Touchy(Priced):
        def private_cost(self, allocations, *, upper, price):
            if (price == 0).any():
                raise ZeroDivisionError
            return super().private_cost(allocations, upper=upper, price=price)

    solver, objective = Solver(1.0, algorithm=Script([1.0], [1.0])), Distance(np.zeros(1))
    one, all_of_them = (
        Problem(objective, Users(Touchy(), {"upper": [[1.0]] * 2, "price": [0.0, price]}))
        for price in (1.0, 0.0)
    )
    assert solver.solve(one).private.allocations.tolist() == [[1.0], [1.0]]
    with pytest.raises(PluginError, match=r"Touchy\.private_cost") as caught:
        solver.solve(all_of_them)
    assert not hasattr(caught.value, "public_result")


# An algorithm cannot weaken the guarantee.


def located_problem(nodes=2, **options):
    params = {"upper": np.ones((2, 4 // nodes)), "node": [0, 1]}
    return Problem(Distance(np.zeros(4)), Users(Located(Caps(CLIP), nodes), params), **options)


def forged(question, **fields):
    for name, value in fields.items():
        object.__setattr__(question, name, value)
    return question


def vote(**options):
    return Vote(np.ones(4), np.eye(2), **{"edges": (0, 1, 2), **options})


@pytest.mark.parametrize(
    ("question", "culprit"),
    [
        (forged(Question(np.ones(4)), cost_weight=-1.0), "cost_weight"),
        (forged(Question(np.ones(4)), cost_weight=np.nan), "cost_weight"),
        (forged(Question(np.ones(4)), edges=(0, 2)), "edges"),
        (forged(vote(), cost_weight=np.inf), "cost_weight"),
        (forged(vote(), probes=[forged(Question(np.ones(4)), cost_weight=-1.0)]), "cost_weight"),
        (Vote(np.ones(4), [[1.0]], edges=(0, 1), by_node=True), "edges"),
        (vote(edges=(0, 2, 4), by_node=True), "by_node"),
    ],
)
def test_a_forged_question_is_refused(question, culprit):
    with pytest.raises(PluginError, match=culprit):
        Solver(1.0, algorithm=Script(question, np.ones(4))).solve(located_problem())


def test_a_vote_by_node_has_one_vote_per_user_and_the_noise_of_any_vote():
    (users,) = located_problem().users
    (apart, scale), (pooled, usual) = (released(users, vote(by_node=each)) for each in (1, 0))
    assert (apart / apart.max()).tolist() == [1, 0, 1, 0]
    assert (pooled.tolist(), scale) == ([apart.sum(), 0], usual)


@pytest.mark.filterwarnings("ignore:A limit does not hold")
def test_an_algorithm_gets_copies_of_limits_and_examples_and_gives_copies_of_outlooks():
    class Meddler(Script):
        def run(self, setup):
            zeros = np.zeros(4)
            setup.expect([Outlook(prices=zeros, margin=zeros, shortfall=zeros)])
            zeros += 1
            setup.limits[0].upper[...] = 9.0
            examples = setup.examples(10)
            for each in (examples, examples.at_one_node(), examples.take([0])):
                assert not hasattr(each, "kinds")
                each.nodes[:] = 7
            assert setup.examples(10).nodes.max() == 1
            return (yield from super().run(setup))

    problem, recorder = located_problem(limits=[Limit(upper=0.25)]), Recorder()
    solver = Solver(1.0, algorithm=Meddler(np.ones(4), np.ones(4)), mechanism=recorder)
    result = solver.solve(problem)
    assert not result.public.prices[0].any()
    assert result.private.violation == 0.75
    assert recorder.calls[0][1] == released(problem.users, Question(np.ones(4)))[1]


@pytest.mark.parametrize("prices", [[0.0] * 3, [np.nan] * 4, "text"])
def test_a_malformed_outlook_is_refused(prices):
    class Careless(Script):
        def run(self, setup):
            setup.expect([Outlook(prices=prices, margin=np.zeros(4), shortfall=np.zeros(4))])
            return (yield from super().run(setup))

    with pytest.raises(PluginError, match=r"Outlook|prices"):
        Solver(1.0, algorithm=Careless(np.ones(4))).solve(located_problem(limits=Limit(upper=1)))


# A site refuses what does not fit its users.


def first_signal(problem, question):
    solver = Solver(1.0, algorithm=Script(question, np.ones(4)))
    return Coordinator(solver, problem.description, ["here"]).signal


@pytest.mark.parametrize(
    "users",
    [
        Users(Caps(CLIP), {"upper": np.ones((2, 4))}),
        Users(WithCost(Caps(CLIP)), {"upper": np.ones((2, 4)), "cost": np.ones((2, 4))}),
        *located_problem(nodes=4).users,
    ],
)
def test_a_site_refuses_a_run_for_other_wrappers_or_nodes(users):
    with pytest.raises(ProtocolError, match="same constraint sets"):
        Site("here", users).answer(first_signal(located_problem(), np.ones(4)))


@pytest.mark.parametrize(
    ("question", "change"),
    [
        (np.ones(4), {"step": 1.0}),
        (np.ones(4), {"asks": "float-sum"}),
        (np.ones(4), {"cost_weight": -1.0}),
        (vote(), {"edges": [0, 1], "centres": [[1.0]]}),
        (vote(), {"probe_cost_weights": [1.0]}),
    ],
)
def test_a_site_refuses_a_signal_that_its_users_cannot_answer(question, change):
    problem = located_problem()
    with pytest.raises(ProtocolError):
        Site("here", problem.users).answer(first_signal(problem, question) | change)


def test_the_papers_algorithm_and_its_signals_are_refused_a_map():
    plain = Problem(Distance(np.ones(2)), Users(Caps(CLIP), {"upper": np.ones((3, 2))}))
    mapped = attrs.evolve(plain, users=Users(Doubling(CLIP), {"upper": np.ones((3, 2))}))
    solver = Solver(1.0, algorithm="projected-gradient")
    with pytest.raises(InputError, match="maps or nodes"):
        solver.solve(mapped)
    with pytest.raises(InputError, match="projected-gradient"):
        solver.solve(plain).public.signal.respond(mapped.users)
