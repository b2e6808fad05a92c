"""The adapter against mocks of stable-worldmodel 0.1.1 and of its main branch."""

import subprocess
import sys
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

from cem_torch import Planner
from cem_torch.adapters.stable_worldmodel import Solver

HORIZON, BLOCK = 3, 2
CONFIG = {"batch_size": 1, "var_scale": 1.0, "n_steps": 4, "topk": 30, "device": "cpu", "seed": 1}


def path(start, candidates):
    """A point (B, S, 1, 2) that moves by each real action, as (B, S, H + 1, 2)."""
    moves = candidates.unflatten(-1, (BLOCK, 2)).sum(-2).cumsum(2)
    return torch.cat([start, start + moves], 2)


class Encoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain, self.images = nn.Parameter(torch.ones(())), []

    def forward(self, pixels):
        self.images.extend(pixels)
        return self.gain * pixels


class Dynamics(nn.Module):
    """LeWM on the main branch. It keeps its first embedding in the info."""

    def __init__(self):
        super().__init__()
        self.encoder, self.calls = Encoder(), []

    def rollout(self, info, candidates):
        assert candidates.dtype == info["pixels"].dtype == self.encoder.gain.dtype
        assert info["pixels"].shape[:2] == info["name"].shape[:2] == candidates.shape[:2]
        assert len(info["notes"]) == len(candidates)
        self.calls.append(candidates)
        if "emb" not in info:
            first = self.encoder(info["pixels"][:, 0])
            info["emb"] = first[:, None].expand(-1, candidates.shape[1], -1, -1)
        info["predicted_emb"] = path(info["emb"], candidates)


class LeWM(Dynamics):
    """In 0.1.1, with a criterion that is right for one environment only."""

    def criterion(self, info):
        goal = info["goal_emb"].expand_as(info["predicted_emb"])
        return (info["predicted_emb"] - goal)[:, :, -1].square().sum(-1)

    def get_cost(self, info, candidates):
        if "goal_emb" not in info:
            info["goal_emb"] = self.encoder(info["goal"][:, 0])
        self.rollout(info, candidates)
        return self.criterion(info)


class PLDM(LeWM):
    """It encodes on every call."""

    def get_cost(self, info, candidates):
        info.pop("emb", None)
        info.pop("goal_emb", None)
        return super().get_cost(info, candidates)


class PreJEPA(nn.Module):
    """It keeps embeddings on the module, by id, for one count of samples."""

    def __init__(self):
        super().__init__()
        self.backbone = Encoder()

    def cached(self, name, info, key):
        cache = getattr(self, name, None)
        if cache is None or not torch.equal(cache["id"], info["id"][:, 0]):
            assert "emb" not in info
            emb = self.backbone(info[key][:, 0])[:, None].expand_as(info[key])
            setattr(self, name, {"id": info["id"][:, 0], "emb": emb})
        return getattr(self, name)["emb"]

    def criterion(self, info, candidates):
        last = info["predicted_pixels_emb"][:, :, -1:]
        assert last.shape == info["pixels_goal_emb"].shape
        return (last - info["pixels_goal_emb"]).square().sum((2, 3))

    def get_cost(self, info, candidates):
        info["pixels_goal_emb"] = self.cached("_goal_cached_info", info, "goal")
        info["emb"] = self.cached("_init_cached_info", info, "pixels")
        info["predicted_pixels_emb"] = path(info["emb"], candidates)
        return self.criterion(info, candidates)


def to_goal(info):
    return (info["predicted_emb"][:, :, -1] - info["goal_emb"]).square().sum(-1)


def with_effort(info):
    return to_goal(info) + 0.01 * info["action_candidates"].square().sum((2, 3))


def along_path(info):
    return (info["predicted_emb"] - info["goal_emb"][:, None]).square().sum((2, 3))


def with_speed(info):
    return to_goal(info) + (info["predicted_emb"][:, :, 2] - info["emb"][:, :, 0]).norm(dim=-1)


class Evaluator(nn.Module):
    """The main branch's ShootingCostEvaluator."""

    def __init__(self, objective=to_goal, model=None):
        super().__init__()
        self.model, self.objective = model or Dynamics(), objective

    def criterion(self, info, action_candidates=None):
        return self.objective({**info, "action_candidates": action_candidates})

    def get_cost(self, info, candidates):
        if "goal_emb" not in info:
            info["goal_emb"] = self.model.encoder(info["goal"][:, 0])
        self.model.rollout(info, candidates)
        return self.criterion(info, candidates)


class CostsAlone:
    def get_cost(self, info, candidates):
        return (path(info["pixels"], candidates)[:, :, -1:] - info["goal"]).square().sum((2, 3))


def observe(count, seed=0):
    pixels, goal = 2 * torch.randn(2, count, 1, 2, generator=torch.Generator().manual_seed(seed))
    return {
        "version": 1,
        "pixels": pixels,
        "goal": goal,
        "id": torch.arange(count)[:, None],
        "name": np.full((count, 1), "room"),
        "notes": [[None]] * count,
    }


def configured(*model, **settings):
    solver = Solver(*model, **{**CONFIG, "num_samples": 32, **settings})
    config = SimpleNamespace(horizon=HORIZON, action_block=BLOCK)
    solver.configure(action_space=gym.spaces.Box(-1, 1, (5, 2)), n_envs=5, config=config)
    return solver


def outcome(info, actions):
    """What an objective reads, for plans (B, H, D)."""
    start, plans = info["pixels"][:, None], actions[:, None]
    known = {"emb": start, "goal_emb": info["goal"], "action_candidates": plans}
    return {**known, "predicted_emb": path(start, plans)}


def reaching(info):
    """Plans that end exactly at their goals."""
    return ((info["goal"] - info["pixels"]) / (HORIZON * BLOCK)).repeat(1, HORIZON, BLOCK)


@pytest.mark.parametrize("batch_size", [1, 2, None])
@pytest.mark.parametrize(
    ("key", "kind"),
    [("model", x) for x in (LeWM, PLDM, PreJEPA, CostsAlone)] + [("cost", Evaluator)],
)
def test_their_config_plans_for_any_subset_of_the_environments(key, kind, batch_size):
    solver = configured(**{key: kind()}, batch_size=batch_size, n_steps=8, callbacks=None)
    assert (solver.n_envs, solver.horizon, solver.action_dim) == (5, HORIZON, 2 * BLOCK)
    for count in (3, 1):
        info = observe(count, seed=count)
        result = solver(info, init_action=None)
        assert info.keys() == observe(1).keys()
        assert result["actions"].shape == (count, HORIZON, 2 * BLOCK)
        assert result["history"].shape == (count, 8)
        missed = to_goal(outcome(info, result["actions"]))[:, 0]
        assert missed.max() < 0.1
        assert result["costs"] == pytest.approx(missed.tolist(), abs=1e-4)


@pytest.mark.parametrize("batch_size", [1, None])
@pytest.mark.parametrize("make", [LeWM, PLDM, PreJEPA, Evaluator, lambda: Evaluator(model=PLDM())])
def test_each_image_is_encoded_once_a_solve(make, batch_size):
    model = make()
    [encoder] = (x for x in model.modules() if isinstance(x, Encoder))
    solver = configured(model, batch_size=batch_size)
    solver(observe(3))
    assert len(encoder.images) == 6
    solver(observe(3, seed=1))
    assert len(encoder.images) == 12


def test_a_cache_that_their_solver_left_is_not_read():
    model, info = PreJEPA(), observe(1)
    other = {key: observe(1, seed=1)[key][:, None] for key in ("pixels", "goal", "id")}
    model.get_cost(other, torch.zeros(1, 1, HORIZON, 2 * BLOCK))
    assert to_goal(outcome(info, configured(model)(info)["actions"])) < 0.1


@pytest.mark.parametrize(
    ("make", "objective", "informed"),
    [
        (LeWM, to_goal, True),
        (PreJEPA, to_goal, True),
        (CostsAlone, to_goal, False),
        (lambda: Evaluator(with_effort), with_effort, True),
        (lambda: Evaluator(along_path), along_path, False),
        (lambda: Evaluator(with_speed), with_speed, False),
    ],
)
def test_embeddings_are_used_only_if_the_last_gives_the_cost(
    make, objective, informed, monkeypatch
):
    terminal_costs, from_rollout = [], Planner.from_rollout

    def spy(*args, **settings):
        terminal_costs.append(settings["terminal_cost"])
        return from_rollout(*args, **settings)

    monkeypatch.setattr(Planner, "from_rollout", spy)
    info = observe(2)
    result = configured(make(), var_scale=2.0)(info)
    assert [x is not None for x in terminal_costs] == [informed]
    expected = objective(outcome(info, result["actions"]))[:, 0]
    assert result["costs"] == pytest.approx(expected.tolist(), rel=1e-4, abs=1e-4)


def test_a_term_of_the_path_that_the_first_check_misses_still_counts():
    def toll(info):
        return to_goal(info) + 5 * (info["predicted_emb"][:, :, 0, 0] > 50)

    solver, info = configured(cost=Evaluator(toll)), observe(2)
    info["pixels"][1] += 100
    info["goal"][1] += 100
    assert solver(info)["costs"] == pytest.approx([0, 5], abs=0.1)


@pytest.mark.parametrize(("batch_size", "most"), [(1, 1), (2, 2), (None, 5)])
def test_batch_size_is_the_most_environments_in_a_call(batch_size, most):
    cost = Evaluator()
    configured(cost=cost, batch_size=batch_size)(observe(5))
    assert max(map(len, cost.model.calls)) == most


def test_the_budget_is_kept_and_iterations_overrides_n_steps():
    model = LeWM()
    configured(model, n_steps=30, iterations=3)(observe(1))
    assert 90 <= sum(x.shape[1] for x in model.calls) <= 3 * 32 + 3


def test_var_scale_is_the_unit_of_actions_that_have_no_bounds():
    info = observe(2)
    far = {**info, "pixels": 64 * info["pixels"], "goal": 64 * info["goal"]}
    actions = configured(CostsAlone(), var_scale=64.0)(far)["actions"]
    torch.testing.assert_close(actions / 64, configured(CostsAlone())(info)["actions"])


@pytest.mark.parametrize("given", [HORIZON, 1])
def test_init_action_is_a_proposal_that_zeros_complete(given):
    info = observe(3)
    info["goal"] += 100  # out of the noise's reach
    start = reaching(info)[:, :given] * HORIZON / given
    result = configured(CostsAlone(), var_scale=0.5, batch_size=2)(info, init_action=start)
    assert max(result["costs"]) < 0.01


@pytest.mark.parametrize("given", [0, 1])
def test_a_policy_of_the_model_completes_the_proposal(given):
    class Actor(CostsAlone):
        def get_action(self, info, horizon, prefix_actions):
            assert prefix_actions is start
            return reaching(info)[:, :horizon]

    info = observe(2)
    info["goal"] += 100
    start = reaching(info)[:, :given] if given else None
    assert max(configured(Actor())(info, start)["costs"]) < 0.01


def test_the_seed_fixes_a_sequence_of_searches():
    one, same, other = (configured(LeWM(), seed=seed) for seed in (1, 1, 2))
    first = one(observe(2))["actions"]
    assert torch.equal(first, same(observe(2))["actions"])
    assert not torch.equal(first, other(observe(2))["actions"])
    assert not torch.equal(first, one(observe(2))["actions"])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_the_model_gets_its_own_dtype_and_device(dtype, device):
    info = observe(2)
    actions = configured(LeWM().to(device, dtype), device=None)(info)["actions"]
    assert actions.device.type == "cpu"
    assert to_goal(outcome(info, actions)).max() < 0.1


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="either model or cost"):
        Solver(LeWM(), cost=Evaluator())
    with pytest.raises(TypeError, match="get_cost"):
        Solver(Dynamics())
    with pytest.warns(RuntimeWarning, match="callbacks are not called"):
        Solver(LeWM(), callbacks=[print])
    with pytest.raises(RuntimeError, match="configure"):
        Solver(LeWM())(observe(1))
    with pytest.raises(TypeError, match="must be a Box"):
        Solver(LeWM()).configure(action_space=gym.spaces.Discrete(3), n_envs=1, config=None)
    with pytest.raises(ValueError, match="no environment"):
        configured(LeWM())(observe(0))
    with pytest.raises(ValueError, match="init_action must have shape"):
        configured(LeWM())(observe(2), torch.zeros(2, HORIZON + 1, 2 * BLOCK))
    with pytest.raises(ValueError, match="get_cost must return shape"):
        configured(SimpleNamespace(get_cost=lambda info, plans: plans))(observe(1))


def test_it_imports_without_their_package():
    program = (
        "import sys; sys.modules['stable_worldmodel'] = None\n"
        "import cem_torch.adapters.stable_worldmodel"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
