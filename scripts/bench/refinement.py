"""The parts of the benchmark of defaults that measure `refine`, beside IPOPT in the same run."""

import argparse
import itertools
import math
import time

import numpy as np
import smooth_plants
import torch
from smooth_plants import PLANTS, Plant, closed_loop, ipopt, planner

import cem_torch as cem

REFINED = {"refine": 1, "iterations": 1}


def in_turns(plant, controls):
    """Each controller's median seconds a step, on the states that the first one visits."""
    times = [[] for _ in controls]

    def all_of_them(state):
        actions = []
        for control, own in zip(controls, times, strict=True):
            began = time.perf_counter()
            actions.append(control(state))
            own.append(time.perf_counter() - began)
        return actions[0]

    closed_loop(plant, all_of_them)
    return np.median(times, 1)


def over_seeds(args, plant, **settings):
    """The mean cost and jitter."""
    made = (planner(plant, seed=seed, compile=True, **settings) for seed in args.seeds)
    return np.mean([closed_loop(plant, control) for control in made], 0)


def refined(args):
    print("| Plant | Cost over IPOPT's | Jitter | IPOPT's jitter |\n|---|--:|--:|--:|")
    for name, plant in PLANTS.items():
        best, calm = closed_loop(plant, ipopt(plant))
        cost, jitter = over_seeds(args, plant, **REFINED)
        print(f"| {name} | {cost / best:.3f} | {jitter:.4f} | {calm:.4f} |", flush=True)


def refined_time(args):
    print("| Plant | IPOPT, ms | Native over IPOPT | Eager over unrefined |\n|---|--:|--:|--:|")
    for name, plant in PLANTS.items():
        ours = [planner(plant, seed=0, **x) for x in ({**REFINED, "compile": True}, REFINED, {})]
        solver, native, eager, plain = in_turns(plant, [ipopt(plant), *ours])
        print(f"| {name} | {1e3 * solver:.1f} | {native / solver:.3f} | {eager / plain:.2f} |")


def trap(args):
    """A point mass must leave a pocket of five round hills that opens away from its goal."""
    hills = [(0.5 * math.cos(a), 0.5 * math.sin(a)) for a in np.linspace(-1.7, 1.7, 5)]

    def move(x, u, m):
        return smooth_plants.integrate(x[:2], x[2:], u, 0.1)

    def cost(x, u, m):
        height = sum(m.exp(-16 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in hills)
        return (x[0] - 2) ** 2 + x[1] ** 2 + 150 * height + 0.02 * (u[0] ** 2 + u[1] ** 2)

    plant = Plant(move, cost, [0, 0.02, 0, 0], [-3, -3], [3, 3], 40)
    # How soon it finds the way out is luck, which five seeds would not even out.
    args = argparse.Namespace(seeds=range(args.seeds[0], args.seeds[0] + 100))
    plain, both = (over_seeds(args, plant, refine=n)[0] for n in (0, 1))
    solver = closed_loop(plant, ipopt(plant))[0]
    print(f"a trap: cost {both:.1f} with refine=1, {plain:.1f} without, {solver:.1f} by IPOPT")


def gains(args):
    for name in ("quadrotor", "crane", "rocket"):
        plant = PLANTS[name]

        def paid(seed, every, with_gains=True, plant=plant):
            rng = np.random.default_rng(seed)
            pushed = plant._replace(move=lambda *x: plant.move(*x) + rng.normal(0, 0.03, len(x[0])))
            made = planner(plant, seed=seed, replan_every=every, compile=True, refine=3)
            queue = []

            def open_loop(state):
                if not queue:
                    queue.extend(made.plan(state).actions[:every])
                else:
                    made(state)
                return queue.pop(0)

            return closed_loop(pushed, made if with_gains else open_loop)[0]

        ways = [(1,), (5,), (5, False)]
        always, closed, blind = (np.mean([paid(seed, *way) for seed in args.seeds]) for way in ways)
        print(
            f"{name}, replanning every 5th step: cost {blind:.2f} without gains and {closed:.2f} "
            f"with, against {always:.2f}; they remove {(blind - closed) / (blind - always):.0%}"
        )


def learned(args):
    """Plan for the real quadrotor over a 3 x 200 network that was fitted to it."""
    plant = PLANTS["quadrotor"]
    dynamics, cost = smooth_plants.torch_functions(plant)
    torch.manual_seed(0)
    spread = torch.tensor([2, 2, 2, 0.6, 0.6, 0.4, 2, 2, 2, 3, 3, 1])
    pairs = itertools.pairwise([16, 200, 200, 200])
    layers = [m for pair in pairs for m in (torch.nn.Linear(*pair), torch.nn.SiLU())]
    net = torch.nn.Sequential(*layers, torch.nn.Linear(200, 12))
    changes = torch.tensor([0.08] * 3 + [0.12, 0.12, 0.04] + [0.2] * 3 + [1.0, 1.0, 0.2])

    def model(state, action):
        return state + changes * net(torch.cat([state / spread, action / 1.5 - 2], 1))

    optimiser, updates = torch.optim.Adam(net.parameters()), 6000
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=updates)
    for _ in range(updates):
        state = spread * torch.randn(256, 12) * torch.rand(256, 1) * 1.5
        action = 6 * torch.rand(256, 4)
        optimiser.zero_grad()
        ((model(state, action) - dynamics(state, action)) / changes).square().mean().backward()
        optimiser.step()
        schedule.step()

    def made(**settings):
        return cem.Planner(model, cost, (plant.low, plant.high), horizon=25, seed=0, **settings)

    ways = {"the default": {}, "refined": REFINED, "32 samples": {**REFINED, "num_samples": 32}}
    for engine, compile in {"eager": False, "native": True}.items():
        planners = [made(compile=compile, **settings) for settings in ways.values()]
        times = in_turns(plant, planners)
        for name, control, seconds in zip(ways, planners, times, strict=True):
            paid = []
            for seed in args.seeds:
                control.reset(seed=seed)
                paid.append(closed_loop(plant, control)[0])
            assert control.engine == engine
            print(
                f"learned quadrotor, {engine}, {name}: cost {np.mean(paid):.1f} "
                f"in {seconds / times[0]:.2f} of the time"
            )


PARTS = (refined, refined_time, trap, gains, learned)
