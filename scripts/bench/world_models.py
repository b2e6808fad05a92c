"""Goals reached against rollouts a search, over learned models: the default and a textbook CEM.

Two rooms is the task and the model of examples/planning/pixels_to_goals.py. PushT is gym-pusht's,
with an MLP learned from states; its goal is where a scripted pusher was after 25 steps. As in
DINO-WM and LeWM, a step of the model is a block of 5 actions. An episode has two cold searches,
executes each plan whole, and succeeds if it is ever at its goal in the real task. Rollouts are
counted from the rows that the model gets. Each model is trained once, and kept in --cache.

    pip install gym-pusht "pymunk<7" matplotlib
    OMP_NUM_THREADS=1 python scripts/bench/world_models.py --plot docs/images/world_models.png
"""

import argparse
import math
import runpy
import time
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn

import cem_torch as cem

EXAMPLE = Path(__file__).parents[2] / "examples/planning/pixels_to_goals.py"
example = SimpleNamespace(**runpy.run_path(EXAMPLE))

BLOCK = example.BLOCK
BUDGETS = [(30, 3), (64, 4), (80, 5), (100, 10), (300, 30)]  # samples and iterations
FIRST_SEED = 500_000  # of the episodes; training takes seeds below 10,000
BATCH = 50  # episodes in one search


class Rooms:
    name, horizon, bound = "Two rooms", example.HORIZON, 1.0
    Model, cost = example.WorldModel, staticmethod(example.to_goal)

    @staticmethod
    def train():
        return example.train(*example.explore(seed=0))

    def __init__(self, model, count, seed):
        self.model, (self.starts, self.targets) = model, example.episodes(count, seed)
        self.goals = model.encode(example.camera(self.targets))

    def reset(self):
        self.pucks = self.starts

    def observe(self):
        return self.model.encode(example.camera(self.pucks))

    def execute(self, actions):
        """Whether each episode passes its goal under actions (B, T, 2)."""
        paths = example.move(self.pucks, actions)
        self.pucks = paths[:, -1]
        return example.is_there(paths, self.targets).any(1)


class Pusher:
    """One PushT environment. An action moves the pusher's set point by 30 pixels a unit.

    Its state is four points of the plane: the pusher and the T's centre in hundreds of pixels,
    the T's heading as a unit vector, and the pusher's velocity.
    """

    def __init__(self, seed):
        from gym_pusht.envs import PushTEnv

        self.env, self.random = PushTEnv(), np.random.default_rng([seed, 0])
        self.env._get_coverage = float  # skips the reward, which is most of a step's time
        self.env.reset(seed=seed)
        bearing, gap = self.random.uniform([-math.pi, 95], [math.pi, 130])
        x, y = 100 * self.state()[2:4]
        self.env.agent.position = x + gap * math.cos(bearing), y + gap * math.sin(bearing)

    def state(self):
        pusher, tee = self.env.agent, self.env.block
        centre = tee.local_to_world(tee.center_of_gravity)
        points = pusher.position / 100, centre / 100, tee.rotation_vector, pusher.velocity / 300
        return np.array([x for point in points for x in point])

    def step(self, action):
        self.env.step(np.array(tuple(self.env.agent.position)) + 30 * action)
        return self.state()

    def play(self, steps, jitter):
        """States and actions of a noisy walk that heads for the T and keeps it off the edges."""
        states, actions, wander = [self.state()], [], 0
        for slow, fast in self.random.normal(size=(steps, 2, 2)):
            pusher, centre = states[-1][:2], states[-1][2:4]
            aim = centre + 0.15 * (centre - 2.56) - pusher
            wander = 0.85 * wander + 0.45 * slow
            action = 0.7 * aim / (np.linalg.norm(aim) + 0.3) + wander + jitter * fast
            actions.append(action.clip(-PushT.bound, PushT.bound))
            states.append(self.step(actions[-1]))
        return as_tensor(states), as_tensor(actions)


def as_tensor(arrays):
    return torch.from_numpy(np.array(arrays, np.float32))


def as_complex(pairs):
    return torch.complex(pairs[:, 0::2], pairs[:, 1::2])


def as_pairs(points):
    return torch.view_as_real(points).flatten(1)


class PushModel(nn.Module):
    """An MLP in the T's frame. Points are complex numbers, so a product rotates them."""

    def __init__(self, width=128):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4 + 2 * BLOCK, width), nn.SiLU())
        for _ in range(2):
            self.layers.extend([nn.Linear(width, width), nn.SiLU()])
        self.layers.append(nn.Linear(width, 7))

    def dynamics(self, state, block):
        pusher, centre, heading, velocity = as_complex(state).split(1, 1)
        inputs = torch.cat([2 * (pusher - centre), velocity, as_complex(block)], 1)
        outputs, turn = self.layers(as_pairs(inputs * heading.conj())).split(6, 1)
        travel, slide, velocity = (as_complex(outputs) * heading).split(1, 1)
        heading = heading * torch.complex(turn.cos(), turn.sin())
        return as_pairs(torch.cat([pusher + travel, centre + slide, heading, velocity], 1))


class PushT:
    name, horizon, bound, Model = "PushT", 5, 3.0, PushModel

    @staticmethod
    def cost(state, context):
        return (state - context)[:, :6].square().sum(1)

    @staticmethod
    def is_there(states, goals):
        """Within 20 pixels, over the pusher and the T together, and within 20 degrees."""
        is_aligned = (states * goals)[..., 4:6].sum(-1) > math.cos(math.radians(20))
        return is_aligned & ((states - goals)[..., :4].norm(dim=-1) < 0.2)

    @staticmethod
    def train(plays=5000, steps=35, updates=24_000):
        recorded = [Pusher(seed).play(steps, 0.4 + 0.6 * seed / plays) for seed in range(plays)]
        states, actions = map(torch.stack, zip(*recorded, strict=True))
        before, after = states[:, :-BLOCK].flatten(0, 1), states[:, BLOCK:].flatten(0, 1)
        blocks = actions.unfold(1, BLOCK, 1).mT.reshape(len(before), -1)
        model = PushModel()
        optimiser = torch.optim.AdamW(model.parameters(), fused=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=updates)
        for rows in torch.randint(len(before), (updates, 256)):
            predicted = model.dynamics(before[rows], blocks[rows])
            optimiser.zero_grad()
            nn.functional.smooth_l1_loss(predicted, after[rows], beta=0.02).backward()
            optimiser.step()
            schedule.step()
        return model

    def __init__(self, model, count, seed):
        self.model, goals = model, {}
        while len(goals) < count:
            states, _ = Pusher(seed).play(self.horizon * BLOCK, jitter=0.4)
            untouched = torch.cat([states[-1, :2], states[0, 2:]])
            if not self.is_there(untouched, states[-1]):  # the goal must need a push
                goals[seed] = states[-1]
            seed += 1
        self.seeds, self.goals = [*goals], torch.stack([*goals.values()])

    def reset(self):
        self.pushers = [Pusher(seed) for seed in self.seeds]

    def observe(self):
        return as_tensor([pusher.state() for pusher in self.pushers])

    def execute(self, actions):
        plans = zip(self.pushers, actions.numpy(), strict=True)
        paths = as_tensor([[*map(pusher.step, plan)] for pusher, plan in plans])
        return self.is_there(paths, self.goals[:, None]).any(1)


def total_cost(task, dynamics):
    def rollout(state, actions, context):
        for block in actions.unbind(1):
            state = dynamics(state, block)
        return task.cost(state, context)

    return rollout


def textbook(task, dynamics, samples, iterations):
    """Starts from a unit normal, refits to the best tenth, and returns the mean."""
    rollout = total_cost(task, dynamics)

    def search(states, goals, seed):
        generator, shape = torch.Generator().manual_seed(seed), (task.horizon, 2 * BLOCK)
        rows, std = torch.arange(len(states))[:, None], 1.0
        mean = torch.zeros(len(states), 1, *shape)
        states, goals = (x.repeat_interleave(samples, 0) for x in (states, goals))
        for _ in range(iterations):
            drawn = mean + std * torch.randn(len(rows), samples, *shape, generator=generator)
            drawn[:, :1] = mean  # as in DINO-WM and stable-worldmodel
            drawn = drawn.clamp(-task.bound, task.bound)
            costs = rollout(states, drawn.flatten(0, 1), goals).view(-1, samples)
            elites = drawn[rows, costs.argsort(1)[:, : samples // 10]]
            std, mean = torch.std_mean(elites, 1, keepdim=True)
        return mean[:, 0]

    return search


def ours(task, dynamics, samples, iterations, sees_states=True):
    space = [-task.bound] * 2 * BLOCK, [task.bound] * 2 * BLOCK
    settings = {"horizon": task.horizon, "action_block": BLOCK}
    settings |= {"num_samples": samples, "iterations": iterations}
    if sees_states:
        planner = cem.Planner(dynamics, None, space, terminal_cost=task.cost, **settings)
    else:
        planner = cem.Planner.from_rollout(total_cost(task, dynamics), space, **settings)
    return lambda states, goals, seed: planner.solve(states, goals, seed=seed).actions


PLANNERS = {
    "cem_torch, dynamics and cost": ours,
    "cem_torch, total costs alone": lambda *arguments: ours(*arguments, sees_states=False),
    "textbook CEM": textbook,
}
TASKS = {"rooms": Rooms, "pusht": PushT}


@torch.no_grad()
def evaluate(task, make_search, budget):
    """Rollouts a search, goals reached, and milliseconds a search."""
    count, rows, seconds = len(task.goals), 0, 0.0

    def dynamics(state, action):
        nonlocal rows
        rows += len(action)
        return task.model.dynamics(state, action)

    search, reached = make_search(task, dynamics, *budget), torch.zeros(count, dtype=torch.bool)
    task.reset()
    for attempt in range(2):
        states, start = task.observe(), time.process_time()
        plans = [
            search(states[i : i + BATCH], task.goals[i : i + BATCH], attempt * count + i)
            for i in range(0, count, BATCH)
        ]
        seconds += time.process_time() - start
        reached |= task.execute(torch.cat(plans).reshape(count, -1, 2))
    return rows / task.horizon / (2 * count), int(reached.sum()), 1000 * seconds / (2 * count)


def trained(kind, path):
    if not path.exists():
        print(f"training {path.name}", flush=True)
        torch.manual_seed(0)
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(kind.train().state_dict(), path)
    model = kind.Model()
    model.load_state_dict(torch.load(path))
    return model.requires_grad_(False)


def draw(results, count, path):
    """Bars are 95% Wilson intervals."""
    figure = plt.figure(figsize=(4.5 * len(results), 4), layout="constrained")
    axes = figure.subplots(1, len(results), sharey=True, squeeze=False)[0]
    ticks, z2 = [math.prod(budget) for budget in BUDGETS], 1.96**2
    for ax, (name, curves) in zip(axes, results.items(), strict=True):
        for (label, points), style in zip(curves.items(), ("o-", "s--", "^-"), strict=True):
            rollouts, reached, _ = np.array(points).T
            (line,) = ax.semilogx(rollouts, 100 * reached / count, style, label=label)
            half = np.sqrt(z2 * (reached * (1 - reached / count) + z2 / 4))
            low, high = (100 * (reached + z2 / 2 + x) / (count + z2) for x in (-half, half))
            ax.vlines(rollouts, low, high, color=line.get_color(), alpha=0.4)
        ax.set(title=name, xlabel="rollouts a search", ylim=(0, 102))
        ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        ax.minorticks_off()
        ax.grid(alpha=0.25)
    axes[0].set_ylabel(f"goals reached, % of {count} (95% interval)")
    axes[0].legend(loc="lower right")
    figure.savefig(path, dpi=100)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=[*TASKS])
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=FIRST_SEED, help="tune on another")
    parser.add_argument("--cache", type=Path, default=Path.home() / ".cache/cem_torch_bench")
    parser.add_argument("--plot", default="world_models.png")
    args = parser.parse_args()
    results = {}
    print(f"| Task | Planner | Budget | Rollouts | Goals of {args.episodes} | ms a search |")
    print("|---|---|--:|--:|--:|--:|")
    for key in args.tasks:
        model = trained(TASKS[key], args.cache / f"world_models_{key}.pt")
        task = TASKS[key](model, args.episodes, args.first_seed)
        curves = results[task.name] = {label: [] for label in PLANNERS}
        for budget in BUDGETS:
            for label, make_search in PLANNERS.items():
                curves[label].append(point := evaluate(task, make_search, budget))
                row = "| {} | {} | {} x {} | {:,.0f} | {} | {:.1f} |"
                print(row.format(task.name, label, *budget, *point), flush=True)
    draw(results, args.episodes, args.plot)


if __name__ == "__main__":
    main()
