"""cem_envs/Vehicle-v0 as a Gymnasium environment."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
import torch

from cem_envs.vehicle import ARENA, DT, GOAL_RADIUS, MAX_SPEED, VEHICLE_RADIUS, Vehicle
from cem_torch.extras import require

NUM_OBSTACLES = 8
MIN_RADIUS, MAX_RADIUS = 0.5, 0.9
GAP = 0.7  # the least room between two obstacles, and around the start and the goal
PIXELS = 480


class VehicleEnv(gym.Env[np.ndarray, np.ndarray]):
    """A car that must cross a field of round obstacles, one of them squarely in its way.

    The observation is (x, y, cos heading, sin heading, speed), then the goal's (x, y), then each
    obstacle's (x, y, radius). A step pays -1. Arriving pays 100 more and a collision 200 less;
    either ends the episode, and `info` tells which by `success` and `collision`.

    Args:
        noise: std of the Gaussian noise added to each of x, y, heading and speed at every step.
        render_mode: "rgb_array" or "human"; both need the `video` extra.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": round(1 / DT)}  # noqa: RUF012

    def __init__(self, *, noise: float = 0.0, render_mode: str | None = None) -> None:
        if not 0 <= noise < math.inf:
            raise ValueError(f"noise must be finite and at least 0, got {noise}")
        if render_mode not in [None, *self.metadata["render_modes"]]:
            raise ValueError(f"render_mode must be 'human' or 'rgb_array', got {render_mode!r}")
        self.noise = noise
        self.render_mode = render_mode
        high = np.full(7 + 3 * NUM_OBSTACLES, ARENA, dtype=np.float32)
        high[2:5] = 1, 1, MAX_SPEED
        self.observation_space = gym.spaces.Box(-high, high)
        self.action_space = gym.spaces.Box(-1, 1, (2,))
        self._model = Vehicle()
        self._clock: Any = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        bearing = self.np_random.uniform(-math.pi, math.pi)
        start_turn, goal_turn = self.np_random.uniform(-0.5, 0.5, 2)
        start = -(ARENA - 1) * _direction(bearing)
        self.state = np.array([*start, bearing + start_turn, 0.0])
        self.goal = (ARENA - 1) * _direction(bearing + goal_turn)
        self.obstacles = self._scatter(start)
        self._trail = [start]
        if self.render_mode == "human":
            self.render()
        return self._observe(), {"collision": False, "success": False}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        moved = self._model.dynamics(
            torch.tensor(self.state), torch.tensor(np.array(action, float))
        )
        limit = np.array([ARENA, ARENA, math.inf, MAX_SPEED])
        self.state = (moved.numpy() + self.np_random.normal(0, self.noise, 4)).clip(-limit, limit)
        self._trail.append(self.state[:2])

        state = torch.tensor(self.state)
        context = {"goal": torch.tensor(self.goal), "obstacles": torch.tensor(self.obstacles)}
        collision = bool(self._model.clearance(state, context) < 0)
        success = not collision and bool(self._model.terminated(state, context))
        reward = -1.0 + 100 * success - 200 * collision
        if self.render_mode == "human":
            self.render()
        info = {"collision": collision, "success": success}
        return self._observe(), reward, success or collision, False, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        pygame = require("pygame", "video")
        picture = self._draw(pygame)
        if self.render_mode == "rgb_array":
            return pygame.surfarray.array3d(picture).swapaxes(0, 1)
        if self._clock is None:
            pygame.display.init()
            pygame.display.set_mode((PIXELS, PIXELS))
            self._clock = pygame.time.Clock()
        pygame.display.get_surface().blit(picture, (0, 0))
        pygame.event.pump()
        pygame.display.flip()
        self._clock.tick(self.metadata["render_fps"])
        return None

    def close(self) -> None:
        if self._clock is not None:
            require("pygame", "video").display.quit()
            self._clock = None

    def _observe(self) -> np.ndarray:
        x, y, heading, speed = self.state
        values = [x, y, *_direction(heading), speed, *self.goal, *self.obstacles.flat]
        return np.array(values, dtype=np.float32)

    def _scatter(self, start: np.ndarray) -> np.ndarray:
        """Obstacles `(K, 3)` along the straight way to the goal; the first lies right on it."""
        circles = np.array([[*start, 0], [*self.goal, 0]])
        spread = 0.0
        while len(circles) < 2 + NUM_OBSTACLES:
            centre = start + self.np_random.uniform(0.2, 0.8) * (self.goal - start)
            centre += self.np_random.uniform(-spread, spread, 2)
            radius = self.np_random.uniform(MIN_RADIUS, MAX_RADIUS)
            gaps = np.linalg.norm(circles[:, :2] - centre, axis=1) - circles[:, 2] - radius
            if gaps.min() > GAP and abs(centre).max() + radius + GAP < ARENA:
                circles = np.vstack([circles, [*centre, radius]])
            spread += 0.1  # widens until there is room, so the loop ends
        return circles[2:]

    def _draw(self, pygame: Any) -> Any:
        """The scene as a surface, drawn at twice the size and scaled down to smooth its edges."""
        surface = pygame.Surface((2 * PIXELS, 2 * PIXELS))
        scale = PIXELS / ARENA

        def pixels(points: Any) -> Any:
            return (PIXELS + np.multiply(points, [scale, -scale])).tolist()

        surface.fill("white")
        for *centre, radius in self.obstacles:
            pygame.draw.circle(surface, "slategray", pixels(centre), scale * radius)
        pygame.draw.circle(surface, "mediumseagreen", pixels(self.goal), scale * GOAL_RADIUS)
        position, heading = self.state[:2], self.state[2]
        pygame.draw.lines(surface, "lightsteelblue", False, pixels([*self._trail, position]), 5)
        pygame.draw.circle(surface, "royalblue", pixels(position), scale * VEHICLE_RADIUS)
        nose = position + VEHICLE_RADIUS * _direction(heading)
        pygame.draw.line(surface, "white", pixels(position), pixels(nose), 5)
        return pygame.transform.smoothscale(surface, (PIXELS, PIXELS))


def _direction(angle: float) -> np.ndarray:
    return np.array([math.cos(angle), math.sin(angle)])
