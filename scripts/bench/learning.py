"""The agent on Gymnasium tasks, beside Stable-Baselines3's SAC, or its DQN for discrete actions.

Each run is on one core, and is kept in FOLDER as it ends. A run that is there is not made again.
"""

import argparse
import json
import resource
import time
from multiprocessing import get_context
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch

import cem_torch as cem
from cem_torch.learning.agent.agent import SHORTCUT

STEPS = {
    "HalfCheetah-v5": 30_000,
    "Hopper-v5": 30_000,
    "LunarLanderContinuous-v3": 30_000,
    "MountainCarContinuous-v0": 15_000,
    "Acrobot-v1": 15_000,
    "Reacher-v5": 10_000,
    "InvertedDoublePendulum-v5": 5_000,
    "CartPole-v1": 5_000,
    "Pendulum-v1": 2_000,
}
STAGES = 6  # of a run, after each of which it is scored
COMPARED = (2, 6)  # the stages that get all episodes, with the policy beside the planner
# Where SAC's defaults are known to be poor, it gets RL Baselines3 Zoo's settings for the task.
SAC_SETTINGS = {
    "Pendulum-v1": {"learning_rate": 1e-3},
    "MountainCarContinuous-v0": {
        **{"batch_size": 512, "ent_coef": 0.1, "gamma": 0.9999, "tau": 0.01, "use_sde": True},
        **{"train_freq": 32, "gradient_steps": 32, "learning_starts": 0},
        "policy_kwargs": {"log_std_init": -3.67, "net_arch": [64, 64]},
    },
}
# DQN's defaults are for millions of steps. These make an update for each step, as SAC's do.
DQN_SETTINGS = {
    **{"learning_rate": 6.3e-4, "batch_size": 128, "gradient_steps": -1},
    **{"target_update_interval": 250, "exploration_fraction": 0.5, "exploration_final_eps": 0.1},
    "policy_kwargs": {"net_arch": [256, 256]},
}


def returns(name, act, reset=lambda: None, share=1.0):
    """Over that share of the reset seeds 0 to 9, or 0 to 19 on Pendulum."""
    env, totals = gym.make(name), []
    for seed in range(int(share * (20 if name == "Pendulum-v1" else 10))):
        (observation, _), total, over = env.reset(seed=seed), 0.0, False
        reset()
        while not over:
            observation, reward, terminated, truncated, _ = env.step(act(observation))
            total, over = total + float(reward), terminated or truncated
        totals.append(total)
    return totals


def agent(name, seed):
    """A function that learns for some steps, and one that scores what was learned."""
    learner = cem.learning.Agent(name, seed=seed)

    def score(stage):
        if stage not in COMPARED:
            return {"planner": returns(name, learner, learner.reset, share=0.5)}
        return {
            "planner": returns(name, learner, learner.reset),
            "policy": returns(name, learner.policy),
        }

    return learner.learn, score


def peer(name, seed):
    from stable_baselines3 import DQN, SAC

    env = gym.make(name)
    is_box = isinstance(env.action_space, gym.spaces.Box)
    kind, settings = (SAC, SAC_SETTINGS.get(name, {})) if is_box else (DQN, DQN_SETTINGS)
    learner = kind("MlpPolicy", env, seed=seed, device="cpu", **settings)
    return (
        lambda steps: learner.learn(steps, reset_num_timesteps=False),
        lambda _: {"policy": returns(name, lambda x: learner.predict(x, deterministic=True)[0])},
    )


def run(who, name, seed, path):
    if path.exists():
        return
    torch.set_num_threads(1)
    (learn, score), stages, steps = who(name, seed), [], 0
    for stage in range(1, STAGES + 1):
        more, start = stage * STEPS[name] // STAGES - steps, cpu_seconds()
        learn(more)
        steps += more
        stages.append({"steps": steps, "seconds": cpu_seconds() - start, **score(stage)})
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    path.write_text(json.dumps({"stages": stages, "gigabytes": gigabytes}))


def cpu_seconds():
    """Those of the C compiler too."""
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def read(folder, name, who):
    return [json.loads(path.read_text()) for path in sorted(folder.glob(f"{name}-{who}-*.json"))]


def scores(runs, key):
    """The mean return of each run after each stage."""
    return np.array([[np.mean(x.get(key, np.nan)) for x in run["stages"]] for run in runs])


def report(folder, names):
    print("| Task | Steps | Return | Seeds | Of its best | Peer | Time over the peer's | GB |")
    compared = []
    for name in names:
        ours, theirs = read(folder, name, "agent"), read(folder, name, "peer")
        if not ours:
            continue
        planner, policy = scores(ours, "planner"), scores(ours, "policy")
        seconds = np.array([[x["seconds"] for x in run["stages"]] for run in ours + theirs])
        kept = planner[:, -1] / planner.max(1) if planner[:, -1].min() > 0 else np.nan
        beside = ["", ""]
        if theirs:  # whose steps all cost the same, so it is spared its slow stages
            ratio = np.median(seconds[: len(ours)].mean(1)) / np.median(seconds[len(ours) :])
            beside = [f"{np.median(scores(theirs, 'policy')[:, -1]):.4g}", f"{ratio:.2f}"]
        row = [name, STEPS[name], f"{np.median(planner[:, -1]):.4g}", planner[:, -1].round(1)]
        row += [np.round(kept, 2), *beside, f"{max(run['gigabytes'] for run in ours):.2f}"]
        print("|", " | ".join(map(str, row)), "|")
        row = [name]
        for stage in COMPARED:
            stages = [run["stages"][stage - 1] for run in ours]
            gains = np.concatenate([np.subtract(x["planner"], x["policy"]) for x in stages])
            row += [f"{policy[:, stage - 1].mean():.4g}"]
            row += [f"{gains.mean():+.3g} ± {2 * gains.std(ddof=1) / len(gains) ** 0.5:.2g}"]
        growth = np.median(seconds[: len(ours), -1] / seconds[: len(ours), -2])
        compared.append(f"| {' | '.join(row)} | {growth:.2f} |")
    print(
        "\n| Task | Policy at a third | Planning adds | Policy at the end | Planning adds |", end=""
    )
    print(" Time of the last stage over the one before |", *compared, sep="\n")


def draw(folder, names, path):
    from matplotlib.figure import Figure

    figure = Figure((10, 7), layout="constrained")
    for name, axes in zip(names, figure.subplots(3, 3).flat, strict=False):
        steps = np.arange(1, STAGES + 1) * STEPS[name] / STAGES / 1000
        curves = {"agent": ("planner", "cem_torch"), "peer": ("policy", "SAC or DQN")}
        for who, (key, label) in curves.items():
            if len(table := scores(read(folder, name, who), key)):
                axes.plot(steps, np.median(table, 0), marker=".", label=label)
                axes.fill_between(steps, table.min(0), table.max(0), alpha=0.2)
        axes.set_title(name, fontsize="medium")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
    figure.supxlabel("thousands of real steps", fontsize="medium")
    figure.supylabel("return", fontsize="medium")
    figure.savefig(path, dpi=80)


def wrong_pendulum(observation, action):
    """Pendulum-v1 with a mass of 1.5 in place of 1."""
    cos, sin, speed = observation.unbind(-1)
    speed = (speed + 0.05 * (15 * sin + 3 / 1.5 * action[:, 0])).clamp(-8, 8)
    angle = torch.atan2(sin, cos) + 0.05 * speed
    return torch.stack([angle.cos(), angle.sin(), speed], -1)


def pendulum_cost(observation, action):
    cos, sin, speed = observation.unbind(-1)
    return torch.atan2(sin, cos) ** 2 + 0.1 * speed**2 + 0.001 * action[:, 0] ** 2


def knowledge(seeds):
    """The return on Pendulum-v1 after 100, 150, 250 and 400 steps, by what the agent is told."""
    torch.set_num_threads(1)
    told = {
        "nothing": {},
        "nothing, with as few random steps": {},
        "dynamics": {"dynamics": wrong_pendulum},
        "dynamics and cost": {"dynamics": wrong_pendulum, "cost": pendulum_cost},
    }
    for label, known in told.items():
        table = []
        for seed in seeds:
            learner = cem.learning.Agent("Pendulum-v1", seed=seed, **known)
            learner._random_steps //= SHORTCUT if "random" in label else 1
            for more in 100, 50, 100, 150:
                table.append(returns("Pendulum-v1", learner.learn(more), learner.reset, 0.5))
        print(label, np.median(np.mean(table, -1).reshape(len(seeds), -1), 0).round(), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--envs", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument("--seeds", nargs="*", type=int, default=[5, 6, 7])
    parser.add_argument("--peer-seeds", nargs="*", type=int, default=[0])
    parser.add_argument("--jobs", type=int, default=2, help="runs at a time")
    parser.add_argument("--plot", type=Path, help="draw the curves to this file")
    parser.add_argument("--knowledge", action="store_true", help=knowledge.__doc__)
    args = parser.parse_args()
    if args.knowledge:
        return knowledge(args.seeds)
    args.folder.mkdir(parents=True, exist_ok=True)
    runs = [
        (who, name, seed, args.folder / f"{name}-{who.__name__}-{seed}.json")
        for who, seeds in ((agent, args.seeds), (peer, args.peer_seeds))
        for seed in seeds
        for name in args.envs
    ]
    with get_context("spawn").Pool(args.jobs, maxtasksperchild=1) as pool:
        pool.starmap(run, [each for each in runs if not each[-1].exists()], chunksize=1)
    report(args.folder, args.envs)
    if args.plot:
        draw(args.folder, args.envs, args.plot)


if __name__ == "__main__":
    main()
