"""Learn a latent world model from images, then plan to goal images. It takes a minute or two.

A puck moves in two rooms with a door between them. The model is a joint-embedding predictive
architecture (JEPA): it predicts the embedding of the next image, and has no decoder. Neither it
nor the planner is ever told where the puck is.
"""

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.nn.functional import mse_loss

import cem_torch as cem

PIXELS, LATENT = 24, 8  # an image's side, and an embedding's length
BLOCK, HORIZON = 5, 6  # actions in a step of the model, and such steps in a plan
STRIDE, TOLERANCE = 0.1, 0.1  # the longest move along an axis, and how near counts as there
SPACE = ([-1.0] * 2 * BLOCK, [1.0] * 2 * BLOCK)  # five moves in x and y, end to end
TICKS = torch.linspace(-1, 1, PIXELS)


def is_wall(x, y):
    """The floor spans -1 to 1. A wall runs along x = 0, with a door in its middle."""
    return (x.abs() < 0.1) & (y.abs() > 0.2) | (x.abs() > 0.9) | (y.abs() > 0.9)


def move(puck, actions):
    """The places (B, T, 2) that pucks (B, 2) pass under actions (B, T, 2). They slide on walls."""
    (x, y), path = puck.T, []
    for dx, dy in STRIDE * actions.permute(1, 2, 0):
        x = torch.where(is_wall(x + dx, y), x, x + dx)
        y = torch.where(is_wall(x, y + dy), y, y + dy)
        path.append(torch.stack([x, y], 1))
    return torch.stack(path, 1)


def camera(puck):
    """Grey images (..., PIXELS, PIXELS) of pucks at (..., 2)."""
    columns, rows = (-40 * (TICKS - puck[..., None]).square()).clamp(min=-20).exp().unbind(-2)
    return rows[..., :, None] * columns[..., None, :] + 0.3 * is_wall(TICKS, TICKS[:, None])


def episodes(count, seed):
    """Starts (count, 2) and goals (count, 2), on opposite sides of the wall."""
    generator = torch.Generator().manual_seed(seed)
    x, y = torch.rand(2, 2, count, generator=generator)
    room = 2 * torch.randint(2, (count,), generator=generator) - 1
    return torch.stack([torch.stack([room, -room]) * (0.2 + 0.6 * x), 1.6 * y - 0.8], -1)


def explore(seed, count=4000, blocks=10):
    """Random play: images (count, blocks + 1, ...), and the blocks of actions between them."""
    starts, _ = episodes(count, seed)
    heading = 0.7 * torch.randn(count, blocks, 1, 2)  # held for a block, so that the puck travels
    actions = (heading + 0.6 * torch.randn(count, blocks, BLOCK, 2)).clamp(-1, 1)
    seen = move(starts, actions.flatten(1, 2))[:, BLOCK - 1 :: BLOCK]
    return camera(torch.cat([starts[:, None], seen], 1)), actions.flatten(2)


def network(inputs, outputs, width=128):
    layers = nn.Linear(inputs, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*layers, nn.Linear(width, outputs))


class WorldModel(nn.Module):
    def __init__(self):
        super().__init__()
        self.encode = nn.Sequential(nn.Flatten(-2), network(PIXELS**2, LATENT, width=64))
        self.predictor = network(LATENT + 2 * BLOCK, LATENT)

    def dynamics(self, latent, block):
        return latent + self.predictor(torch.cat([latent, block], -1))


def train(images, blocks, updates=10_000, batch=96, steps=3):
    """Fit a model to short clips of the play."""
    model, inverse = WorldModel(), network(2 * LATENT, 2, width=32)
    optimiser = torch.optim.AdamW([*model.parameters(), *inverse.parameters()])
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=updates)
    for _ in range(updates):
        clip = torch.randint(len(images), (batch, 1))
        frames = torch.randint(images.shape[1] - steps, (batch, 1)) + torch.arange(steps + 1)
        latents, taken = model.encode(images[clip, frames]), blocks[clip, frames[:, :-1]]
        before, after = latents[:, :-1], latents[:, 1:]
        imagined = [latents[:, 0]]
        for block in taken.unbind(1):
            imagined.append(model.dynamics(imagined[-1], block))
        mean_action = taken.view(batch, steps, BLOCK, 2).mean(2)
        loss = (
            3 * mse_loss(torch.stack(imagined[1:], 1), after)
            # Whitening: without it, all images would collapse to one embedding.
            + LATENT * mse_loss(latents.flatten(0, 1).T.cov(), torch.eye(LATENT))
            # Inverse dynamics: embeddings must show what the actions did.
            + mse_loss(inverse(torch.cat([before, after], -1)), mean_action)
            # Slowness: places a few moves apart get near embeddings, so distance is a useful cost.
            + 1.5 * mse_loss(before, after)
        )
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    return model.requires_grad_(False)


def to_goal(latent, context):
    """The planner's context is the embedding of the goal image."""
    return (latent - context).square().sum(-1)


def travel(model, starts, goals, seed=0):
    """Look, plan and execute the whole plan, twice. Returns the paths (B, T, 2)."""
    planner = cem.Planner(
        model.dynamics,
        None,
        SPACE,
        terminal_cost=to_goal,
        horizon=HORIZON,
        action_block=BLOCK,
        num_samples=30,
        iterations=3,
        seed=seed,
    )
    paths, wanted = starts[:, None], model.encode(camera(goals))
    for _ in range(2):
        pucks = paths[:, -1]
        plan = planner.solve(model.encode(camera(pucks)), context=wanted)
        actions = plan.actions.reshape(len(pucks), HORIZON * BLOCK, 2)
        paths = torch.cat([paths, move(pucks, actions)], 1)
    print(f"each search took {plan.num_rollouts} rollouts of the model")
    return paths


def is_there(paths, goals):
    return (paths - goals[:, None]).norm(dim=-1) < TOLERANCE


def draw(paths, goals):
    """The first eight episodes, each up to its arrival, over the image that it started from."""
    _, axes = plt.subplots(2, 4, figsize=(8, 5), layout="constrained")
    for ax, path, goal, there in zip(axes.flat, paths, goals, is_there(paths, goals), strict=False):
        end = int(there.int().argmax()) if there.any() else len(path) - 1
        edge = 1 + 1 / (PIXELS - 1)
        ax.imshow(camera(path[0]).numpy(), origin="lower", extent=(-edge, edge) * 2, cmap="Greys")
        ax.plot(*goal, "*", color="C2", markersize=14, label="goal")
        ax.plot(*path[: end + 1].T, ".-", markersize=4, label="real path, from the dark puck")
        ax.set(title=f"arrives in {end} steps" if there.any() else "misses", xticks=[], yticks=[])
    plt.figlegend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
    plt.savefig("pixels_to_goals.png")


def main(seed=0):
    torch.manual_seed(seed)
    print("training on images of random play", flush=True)
    model = train(*explore(seed))
    starts, goals = episodes(100, seed + 1)  # new ones, which the play did not start from
    paths = travel(model, starts, goals, seed)
    print(f"{is_there(paths, goals).any(1).float().mean():.0%} of {len(goals)} goals reached")
    draw(paths, goals)


if __name__ == "__main__":
    main()
