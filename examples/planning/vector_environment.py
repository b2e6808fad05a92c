"""One planner drives eight environments, and forgets each plan when its episode ends."""

import gymnasium as gym

import cem_envs


def solve(seed=0):
    """The returns of the episodes that end within 150 steps."""
    task = cem_envs.get("Acrobot-v1")
    planner = task.planner(num_envs=8, horizon=10, iterations=1, seed=seed)
    envs = gym.wrappers.vector.RecordEpisodeStatistics(gym.make_vec(task.name, 8))
    envs = planner.follow(envs)
    envs.reset(seed=seed)
    for _ in range(150):
        envs.step(planner(task.state(envs)))
    return list(envs.env.return_queue)


def main():
    returns = solve()
    print(f"{len(returns)} episodes, mean return {sum(returns) / len(returns):.1f}")


if __name__ == "__main__":
    main()
