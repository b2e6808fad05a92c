"""The adapter beside stable-worldmodel's CEM and iCEM, under its own policy, on its TwoRoom.

It trains a small LeWM (Maes et al. 2026) from pixels, once, and keeps the weights in --cache.
The evaluation is that package's: the goal is the image 25 steps further along an expert's path,
a plan is 5 blocks of 5 actions and is executed whole, and an episode has 50 steps. SIGReg folds
the room's two dimensions to fill the embedding, so a larger --width leaves more of the cost flat.

That package needs torchvision, so make an environment for this script:

    python -m venv ~/.venvs/lewm
    ~/.venvs/lewm/bin/pip install . stable-worldmodel==0.1.1 opencv-python-headless imageio
    OMP_NUM_THREADS=1 ~/.venvs/lewm/bin/python scripts/bench/lewm.py
"""

import argparse
import contextlib
import io
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import stable_worldmodel as swm
import torch
from PIL import Image
from stable_worldmodel.envs.two_room.env import TwoRoomEnv
from stable_worldmodel.envs.two_room.expert_policy import ExpertPolicy
from stable_worldmodel.solver import CEMSolver, ICEMSolver
from stable_worldmodel.wm.lewm import LeWM
from stable_worldmodel.wm.lewm.module import MLP, Embedder, Predictor
from stable_worldmodel.wm.loss import SIGReg
from torch import nn

from cem_torch.adapters.stable_worldmodel import Solver

SIZE, HISTORY = 32, 3  # pixels a side, frames of context
HORIZON, BLOCK = 5, 5
CLIPS, UPDATES = 6000, 8000  # training takes the seeds below CLIPS
BUDGETS = [(30, 3), (64, 4), (100, 10), (300, 30)]  # samples and iterations; the last is theirs


class Encoder(nn.Sequential):
    """A small convolutional network in the place of LeWM's vision transformer."""

    def __init__(self):
        super().__init__(
            nn.Conv2d(3, 16, 4, 4),
            nn.GELU(),
            nn.Conv2d(16, 32, 3, 2, 1),
            nn.GELU(),
            nn.Flatten(),
            nn.Linear(32 * (SIZE // 8) ** 2, 128),
        )

    def forward(self, pixels, interpolate_pos_encoding):
        return SimpleNamespace(last_hidden_state=super().forward(pixels)[:, None])


class Model(LeWM):
    """LeWM, with the statistics of its actions and a count of its work."""

    def __init__(self, width):
        sizes = {"input_dim": width, "hidden_dim": 64, "mlp_dim": 128, "dim_head": 16}
        super().__init__(
            Encoder(),
            Predictor(num_frames=HISTORY, depth=2, heads=4, **sizes),
            Embedder(2 * BLOCK, 2 * BLOCK, width),
            MLP(128, 128, width, nn.BatchNorm1d),
            MLP(width, 128, width, nn.BatchNorm1d),
        )
        self.register_buffer("action_std", torch.ones(()))
        self.rollouts = self.images = 0

    def encode(self, info):
        self.images += info["pixels"].shape[:2].numel()
        return super().encode(info)

    def rollout(self, info, actions):
        self.rollouts += actions.shape[:2].numel()
        return super().rollout(info, actions)


def normalise(pixels):
    return 1 - pixels.float() / 255


def clip(env, seed, expert):
    """The frames, positions and actions of 25 steps, by a noisy expert or a random walk."""
    rng = np.random.default_rng(seed)
    policy = ExpertPolicy(action_noise=1.0, seed=seed)
    policy.set_env(env)
    _, info = env.reset(seed=seed)
    frames, states, actions, drift = [], [], [], rng.normal(size=2)
    for step in range(HORIZON * BLOCK + 1):
        if step % BLOCK == 0:
            image = Image.fromarray(env.render()).resize((SIZE, SIZE), Image.BILINEAR)
            frames.append(np.array(image).transpose(2, 0, 1))
            states.append(info["state"])
        drift = 0.9 * drift + 0.44 * rng.normal(size=2)
        action = policy.get_action(info) if expert else drift + 0.5 * rng.normal(size=2)
        actions.append(action.clip(-1, 1).astype(np.float32))
        info = env.step(actions[-1])[-1]
    return [torch.from_numpy(np.stack(x)) for x in (frames, states, actions[:-1])]


def train(width):
    """LeWM's loss: the error of the next embedding, and SIGReg against collapse."""
    torch.manual_seed(0)
    model, env, sigreg = Model(width), TwoRoomEnv(), SIGReg(num_proj=64)
    clips = [clip(env, seed, expert=seed % 2) for seed in range(CLIPS)]
    frames, _, actions = map(torch.stack, zip(*clips, strict=True))
    model.action_std.copy_(actions.std())
    actions = actions.view(CLIPS, HORIZON, -1) / model.action_std
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=1e-3)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 2e-3, total_steps=UPDATES)
    for update in range(UPDATES):
        rows = torch.randint(CLIPS, (128, 1))
        steps = torch.randint(HORIZON - HISTORY + 1, (128, 1)) + torch.arange(HISTORY + 1)
        emb = model.encode({"pixels": normalise(frames[rows, steps])})["emb"]
        predicted = model.predict(emb[:, :-1], model.action_encoder(actions[rows, steps[:, :-1]]))
        error = (predicted - emb[:, 1:]).square().mean()
        optimiser.zero_grad()
        (error + 0.09 * sigreg(emb.transpose(0, 1))).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        if update % 1000 == 0:
            print(f"update {update}: prediction error {error.item():.4f}", flush=True)
    return model.state_dict()


def load(cache, width):
    path = cache / f"lewm{width}.pt"
    if not path.exists():
        cache.mkdir(parents=True, exist_ok=True)
        torch.save(train(width), path)
    model = Model(width)
    model.load_state_dict(torch.load(path))
    return model.eval()


def episodes(count, seed):
    """A dataset of expert clips from `seed` on, less those that end within 32 pixels."""
    env, clips = TwoRoomEnv(), []
    while len(clips) < count:
        pixels, state, _ = clip(env, seed, expert=True)
        if (state[-1] - state[0]).norm() > 32:
            clips.append({"pixels": pixels, "state": state})
        seed += 1
    return SimpleNamespace(
        column_names=["pixels", "state"], load_chunk=lambda rows, *_: [{**clips[i]} for i in rows]
    )


def evaluate(model, solver, dataset, count):
    """Goals reached, and the rollouts, encoded images and seconds of a search."""
    std, solve, spent = model.action_std.item(), solver.solve, SimpleNamespace(seconds=0, plans=0)

    def timed(info, init_action=None):
        began = time.perf_counter()
        result = solve(info, init_action)
        spent.seconds += time.perf_counter() - began
        spent.plans += len(result["actions"])
        return result

    solver.solve = timed
    scaler = SimpleNamespace(transform=lambda x: x / std, inverse_transform=lambda x: x * std)
    policy = swm.policy.WorldModelPolicy(
        solver,
        swm.PlanConfig(horizon=HORIZON, receding_horizon=HORIZON, action_block=BLOCK),
        process={"action": scaler},
        transform={"pixels": normalise, "goal": normalise},
    )
    world = swm.World("swm/TwoRoom-v1", num_envs=count, image_shape=(SIZE, SIZE))
    world.set_policy(policy)
    model.rollouts = model.images = 0
    with contextlib.redirect_stdout(io.StringIO()):  # their solvers print each time
        result = world.evaluate(
            dataset=dataset,
            episodes_idx=list(range(count)),
            start_steps=[0] * count,
            goal_offset=HORIZON * BLOCK,
            eval_budget=50,
            callables=[
                {"method": f"_set_{name}", "args": {name: {"value": name}}}
                for name in ("state", "goal_state")
            ],
        )
    world.close()
    work = np.array([model.rollouts, model.images, spent.seconds]) / spent.plans
    return result["episode_successes"].sum(), *work


def costs_alone(model, **settings):
    """The adapter on a model that shows it no embeddings."""
    return Solver(SimpleNamespace(get_cost=model.get_cost), **settings)


SOLVERS = {"cem": CEMSolver, "icem": ICEMSolver, "ours": Solver, "ours-costs": costs_alone}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--max-rollouts", type=int, default=9000)
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1_000_000, help="tune on another")
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache" / "cem_torch_bench")
    parser.add_argument("--width", type=int, default=8, help="numbers in an embedding")
    args = parser.parse_args()
    model, dataset = load(args.cache, args.width), episodes(args.episodes, args.seed)
    print(f"| Solver | Budget | Goals of {args.episodes} | Rollouts | Images | Seconds a search |")
    print("|---|--:|--:|--:|--:|--:|")
    for samples, steps in (x for x in BUDGETS if x[0] * x[1] <= args.max_rollouts):
        # The keys of their CEM's config, with its tenth of elites, but no fewer than 6.
        settings = {"num_samples": samples, "n_steps": steps, "topk": max(samples // 10, 6)}
        for name in args.solvers:
            solver = SOLVERS[name](model, batch_size=1, var_scale=1.0, seed=args.seed, **settings)
            goals, rollouts, images, seconds = evaluate(model, solver, dataset, args.episodes)
            figures = f"{goals} | {rollouts:,.0f} | {images:.0f} | {seconds:.3f}"
            print(f"| {name} | {samples} x {steps} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
