"""Cold searches: `solve`, and a planner that executes its whole plan."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from plants import METHODS, START, box, planner, slide

import cem_torch as cem
from cem_torch.tree import leaves

STATES = torch.randn(16, 4, generator=torch.Generator().manual_seed(0))
MIXING = torch.randn(6, 4, generator=torch.Generator().manual_seed(1))
SIX = box([-1] * 6, [1] * 6)
COSTS = {
    "squares": lambda z: z.square().sum(1),
    "a norm": lambda z: z.norm(dim=1),
    "absolute values": lambda z: z.abs().sum(1),
    "saturating, with an offset": lambda z: 5 - (-z.square().sum(1) / 9).exp(),
    "NumPy": lambda z: torch.from_numpy(np.square(z.numpy()).sum(1)),
}


def bend(z, action):
    return z + 0.3 * action @ MIXING + 0.1 * z.roll(1, 1).sin()


def reacher(cost=COSTS["squares"], dynamics=bend, **settings):
    settings = {"horizon": 5, "num_samples": 50, "iterations": 4, "seed": 0, **settings}
    return cem.Planner(dynamics, None, SIX, terminal_cost=cost, **settings)


def miss(actions, z=STATES):
    for action in actions.unbind(1):
        z = bend(z, action)
    return z.norm(dim=1)


def textbook_cem(samples, iterations):
    generator, mean, std = torch.Generator().manual_seed(0), torch.zeros(16, 1, 5, 6), 1
    for _ in range(iterations):
        plans = (mean + std * torch.randn(16, samples, 5, 6, generator=generator)).clamp(-1, 1)
        misses = miss(plans.flatten(0, 1), STATES.repeat_interleave(samples, 0)).view(16, -1)
        elites = plans.take_along_dim(misses.argsort(1)[:, : samples // 10, None, None], 1)
        mean, std = elites.mean(1, keepdim=True), elites.std(1, keepdim=True)
    return mean[:, 0]


@pytest.mark.parametrize("cost", COSTS)
def test_any_cost_of_the_distance_beats_cem_with_five_times_the_rollouts(cost):
    found = miss(reacher(COSTS[cost]).solve(STATES).actions)
    assert found.median() < miss(textbook_cem(200, 5)).median()


def test_the_states_are_what_saves_the_rollouts():
    def total(z, actions):
        return miss(actions, z).square()

    alone = cem.Planner.from_rollout(total, SIX, horizon=5, num_samples=50, iterations=4, seed=0)
    assert reacher().solve(STATES).cost.median() < 0.1 * alone.solve(STATES).cost.median()


def test_running_costs_come_close_to_the_least_squares_optimum():
    def residuals(state, actions):
        parts = [0.3 * actions]
        for action in actions:
            parts.append(state)
            state = slide(state[None], action[None])[0]
        return torch.cat(parts)

    def optimum(state):
        jacobian = torch.autograd.functional.jacobian(
            lambda x: residuals(state, x), torch.zeros(12)
        )
        best = torch.linalg.lstsq(jacobian, -residuals(state, torch.zeros(12))).solution
        return residuals(state, best).square().sum()

    p = cem.Planner(
        slide, lambda s, a: s.square().sum(1) + 0.09 * a[:, 0] ** 2, (-9, 9), horizon=12, seed=0
    )
    ratios = p.solve(STATES[:, :2]).cost / torch.stack([optimum(x) for x in STATES[:, :2]])
    assert ratios.min() > 0.9999 and ratios.median() < 1.02


def test_where_the_states_cannot_be_fitted_little_is_lost():
    def whole(z, action):
        return z + (300 * action @ MIXING).long()

    def total(z, actions):
        return (z + (300 * actions @ MIXING).long().sum(1)).float().norm(dim=1)

    states, settings = (1000 * STATES).long(), {"horizon": 5, "num_samples": 100, "seed": 0}
    alone = cem.Planner.from_rollout(total, SIX, **settings).solve(states).cost
    p = cem.Planner(whole, None, SIX, terminal_cost=lambda z: z.float().norm(dim=1), **settings)
    assert p.solve(states).cost.median() < 2 * alone.median()


def test_a_cost_never_sees_a_number_beyond_those_that_rollouts_reached():
    table = torch.linspace(1, 0, 11)
    p = cem.Planner(
        lambda s, a: (s + a).clamp(0, 10), lambda s, a: table[s[:, 0].long()], (-3, 3), horizon=6
    )
    assert p.solve([[0.0], [9.0]], seed=0).states[:, -2, 0].min() == 10


def test_more_search_does_not_drift_to_large_actions():
    """Thirty numbers serve four equations, and the least-norm plan is known."""
    p = reacher(dynamics=lambda z, a: z + 0.3 * a @ MIXING, num_samples=100, iterations=30)
    plan, least = p.solve(STATES), STATES @ torch.linalg.pinv(0.3 * MIXING.repeat(5, 1))
    assert plan.cost.median() < 1e-5
    assert (plan.actions.flatten(1).norm(dim=1) / least.norm(dim=1)).median() < 1.5


@pytest.mark.parametrize(("samples", "iterations"), [(30, 3), (50, 8), (7, 2), (256, 1)])
def test_every_row_of_the_model_is_counted(samples, iterations):
    rows = []

    def counted(z, action):
        rows.append(len(z))
        return bend(z, action)

    p = reacher(dynamics=counted, num_samples=samples, iterations=iterations)
    plan = p.solve(STATES[:3], proposals=torch.zeros(3, 4, 5, 6))
    assert sum(rows) == 3 * 5 * plan.num_rollouts == 3 * 5 * samples * iterations
    assert plan.history.shape == (3, iterations) and (plan.history.diff() <= 0).all()
    torch.testing.assert_close(plan.history[:, -1], plan.cost)
    torch.testing.assert_close(plan.cost, miss(plan.actions, STATES[:3]).square())


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("space", [box([-1], [1]), spaces.Discrete(3, start=-1)])
def test_solve_takes_any_batch_and_neither_reads_nor_changes_the_planner(method, space):
    used, fresh = (planner(space=space, method=method, num_envs=2) for _ in range(2))
    used(torch.ones(2, 2))
    before = [x.clone() for x in leaves(used._runner.unpacked())]
    for count in (1, 5):
        plan = used.solve(STATES[:count, :2])
        assert plan.actions.shape == (count, 6, *space.shape)
        assert torch.equal(plan.actions, fresh.solve(STATES[:count, :2]).actions)
    assert all(map(torch.equal, before, leaves(used._runner.unpacked())))


def test_a_seed_fixes_the_search_and_without_one_each_differs():
    p, state = reacher(seed=None), torch.get_rng_state()
    assert torch.equal(p.solve(STATES, seed=3).actions, p.solve(STATES, seed=3).actions)
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(p.solve(STATES).actions, p.solve(STATES).actions)


def test_a_planner_that_executes_whole_plans_searches_as_solve_does():
    p, z = reacher(num_envs=16, replan_every=5), STATES
    for _ in range(2):  # the second search follows a plan that is used up
        actions = torch.stack([p(z) for _ in range(5)], 1)
        assert miss(actions, z).median() < miss(textbook_cem(200, 5)).median()
        z = -z


@pytest.mark.parametrize(
    "settings",
    [
        {"knots": 3},
        {"max_change": 0.4, "delay": 1},
        {"particles": 2, "risk": "worst", "chunk_size": 24},
        {"terminated": lambda z: z.norm(dim=1) < 0.01, "discount": 0.9},
        {"policy": lambda z, noise: 0.1 * noise - z @ MIXING.T / 9, "policy_samples": 3},
        {"refine": 1, "dtype": torch.float32, "action_block": 3},
    ],
    ids=lambda settings: next(iter(settings)),
)
def test_it_works_with_the_other_settings(settings):
    def checked(z, action):
        assert len(z) <= settings.get("chunk_size", len(z)) and action.abs().max() <= 1
        return bend(z, action)

    plan = reacher(dynamics=checked, **settings).solve(STATES[:6])
    assert plan.cost.median() < 0.02 * miss(0 * plan.actions, STATES[:6]).square().median()
    changes = plan.actions.diff(dim=1, prepend=0 * plan.actions[:, :1])
    assert changes.abs().max() <= settings.get("max_change", 2) + 1e-6


def test_an_outer_autocast_reaches_the_model_and_spares_the_fit():
    def checked(z, action):
        assert torch.is_autocast_enabled("cpu")
        return bend(z, action)

    with torch.autocast("cpu", torch.bfloat16):
        plan = reacher(dynamics=checked).solve(STATES)
    assert miss(plan.actions).median() < miss(textbook_cem(200, 5)).median()


def test_a_cost_that_refuses_mixed_states_is_left_to_ranking():
    def cost(z):
        if (z != z.round()).any():
            raise ValueError("not whole")
        return z.norm(dim=1)

    p = reacher(cost, lambda z, a: z + (30 * a @ MIXING).round())
    with pytest.warns(RuntimeWarning, match="mixture of states"):
        assert (
            p.solve((100 * STATES).round()).cost.median() < 0.3 * 100 * STATES.norm(dim=1).median()
        )


def test_a_state_that_cannot_keep_the_constraint_costs_no_more_rollouts():
    rows = []
    p = reacher(
        dynamics=lambda z, a: rows.append(len(z)) or bend(z, a), constraint=lambda z, a: z[:, 0]
    )
    plan = p.solve([[-1.0, 0, 0, 0], [1.0, 0, 0, 0]])
    assert plan.feasible.tolist() == [True, False] and sum(rows) == 2 * 5 * 200


def test_options_of_icem_are_never_ignored():
    methods = cem.ICEM(elite_fraction=0.5), cem.ICEM(noise_exponent=0), cem.ICEM()
    assert len({reacher(method=x).solve(STATES[:1]).cost.item() for x in methods}) == 3


def test_c_says_that_it_has_no_cold_search():
    p = planner(replan_every=6, compile=True)
    with pytest.warns(RuntimeWarning, match="no cold search"):
        p(START)
    assert p.engine == "native"


def test_proposals_that_use_up_the_rollouts_bring_a_warning():
    with pytest.warns(RuntimeWarning, match="most of the rollouts"):
        reacher().solve(STATES[:1], proposals=torch.zeros(1, 150, 5, 6))


def test_a_policy_gets_standard_normal_noise_unless_that_is_its_own_setting():
    drawn, kept = [], []
    policies = (
        lambda s, noise: drawn.append(noise) or noise,
        lambda s, noise=0.1: kept.append(noise) or s[:, :1],
    )
    for policy in policies:
        planner(policy=policy, policy_samples=200, num_samples=256)(START)
    noise = torch.stack(drawn)
    assert noise.shape == (6, 200, 1) and abs(noise.mean()) < 0.1 and abs(noise.std() - 1) < 0.1
    assert kept == [0.1] * 6


def test_a_constraint_that_binds_is_kept():
    p = reacher(constraint=lambda z, a, next_state: 0.5 - next_state[:, 0], num_samples=100)
    plan = p.solve(STATES + torch.tensor([4.0, 0, 0, 0]))
    assert plan.feasible.all() and plan.states[:, 1:, 0].min() >= 0.5
    assert plan.cost.median() < 0.4  # the least is 0.25


def test_rollouts_that_are_not_finite_do_not_spoil_the_fit():
    def brittle(z, action):
        return bend(z, action).where(action[:, :1] < 0.5, torch.nan)

    plan = reacher(dynamics=brittle).solve(STATES)
    assert plan.nonfinite_fraction.min() > 0 and plan.cost.median() < 0.02
    with pytest.warns(RuntimeWarning, match="every rollout"):
        plan = reacher(dynamics=lambda z, a: z * torch.nan).solve(STATES)
    assert not plan.feasible.any() and not plan.actions.any()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("entry", ["solve", "plan", "compiled"])
def test_a_proposal_is_scored_as_it_is_and_searched_around(method, entry):
    needle = 0.8 * torch.randn(6, 1, generator=torch.Generator().manual_seed(0)).tanh()

    def hidden(state, actions):
        return (actions - needle).square().sum((1, 2)).clamp(max=0.1)

    def cost_from(offset):
        settings = {"horizon": 6, "method": method, "seed": 0, "compile": entry == "compiled"}
        p = cem.Planner.from_rollout(hidden, (-1, 1), **settings)
        proposals = torch.stack([-needle, needle + offset])
        if entry == "solve":
            return p.solve(START[None], proposals=proposals[None]).cost
        return p.plan(START, proposals=proposals).cost

    assert cost_from(0) < 1e-12
    assert cost_from(0.1) <= (0.03 if method == "icem" else 0.0601)  # the proposal's is 0.06


@pytest.mark.parametrize("method", ["icem", "mppi"])
@pytest.mark.parametrize("entry", ["solve", "plan"])
def test_noise_is_smooth_across_the_real_steps_of_blocks(method, entry):
    def correlation(block):
        seen = []

        def rollout(state, actions):
            seen.append(actions)
            return actions.new_zeros(len(actions))

        settings = {"horizon": 4, "num_samples": 900, "iterations": 1, "method": method, "seed": 0}
        p = cem.Planner.from_rollout(rollout, SIX, action_block=block, **settings)
        p.solve(START[None]) if entry == "solve" else p.plan(START)
        return torch.corrcoef(seen[0][:, 0].T)[0, 1:3].abs()

    assert correlation(1).max() < 0.25
    other, later = correlation(3)  # another action, and the same one a real step later
    assert other < 0.25 and later > 0.3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.solve(torch.zeros(0, 4)), "batch of at least 1"),
        (lambda p: p.solve([]), "batch of at least 1"),
        (lambda p: p.solve(1.0), "batch of at least 1"),
        (lambda p: p.solve({"z": STATES, "w": STATES[:2]}), "lead with the batch size 16"),
        (lambda p: p.solve(STATES, proposals=torch.zeros(16, 5, 6)), r"\(16, K, 5, 6\)"),
        (lambda p: p.solve(STATES, proposals=torch.zeros(16, 0, 5, 6)), "K at least 1"),
        (lambda p: p(STATES[0], proposals=torch.zeros(2, 4, 6)), r"\(K, 5, 6\)"),
        (lambda p: p(STATES[0], proposals=torch.full((2, 5, 6), torch.nan)), "finite"),
        (
            lambda p: planner(space=spaces.Discrete(3))(START, proposals=torch.full((1, 6), 7)),
            "must hold actions of",
        ),
        (lambda p: p.solve(STATES, seed=-1), "seed must be"),
        (lambda p: reacher(action_block=4), "action_block must divide"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(reacher())
