"""Other planners on the same functions, each as a call from state to action of one iteration."""

import numpy as np
import torch


def pytorch_mppi(model, samples, horizon, envs, device, *, compiled):
    from pytorch_mppi import mppi

    bound = torch.full((model.num_actions,), model.bound, device=device)
    arguments = (model.dynamics, model.cost, len(model.state), (bound / 2).square().diag())
    settings = {"num_samples": samples, "horizon": horizon, "u_max": bound, "device": device}
    if envs is None:
        planner = mppi.MPPI(*arguments, **settings)
    else:
        planner = mppi.MPPI_Batched(*arguments, num_envs=envs, **settings)
    if compiled:
        planner.compile(dynamic=False)
    return torch.no_grad()(planner.command)


def torchrl(model, samples, horizon, envs, device):
    from tensordict import TensorDict
    from tensordict.nn import TensorDictModule
    from torchrl.data import Bounded, Composite, Unbounded
    from torchrl.envs.model_based import ModelBasedEnvBase
    from torchrl.modules import CEMPlanner

    def world(state, action):
        return model.dynamics(state, action), -model.cost(state, action)[:, None]

    class Env(ModelBasedEnvBase):
        def __init__(self):
            super().__init__(
                TensorDictModule(world, ["state", "action"], ["state", "reward"]), device=device
            )
            self.state_spec = Composite(state=Unbounded((len(model.state),)))
            self.observation_spec = self.state_spec.clone()
            self.action_spec = Bounded(-model.bound, model.bound, (model.num_actions,))
            self.reward_spec = Unbounded((1,))

        def _reset(self, tensordict):
            return self.full_observation_spec.zero()

    planner = CEMPlanner(Env(), horizon, 1, samples, samples // 10)
    return torch.no_grad()(lambda state: planner(TensorDict(state=state, device=device))["action"])


def jax_mppi(make_model, samples, horizon):
    """MPPI as one jitted function over a scan, on JAX's default device."""
    import jax
    import jax.numpy as jnp

    model = make_model(jnp)

    @jax.jit
    def step(key, plan, state):
        key, fresh = jax.random.split(key)
        noise = jax.random.normal(fresh, (horizon, samples, model.num_actions))
        actions = jnp.clip(plan[:, None] + model.bound / 2 * noise, -model.bound, model.bound)

        def advance(carry, action):
            states, total = carry
            return (model.dynamics(states, action), total + model.cost(states, action)), None

        start = jnp.broadcast_to(state, (samples, len(state))), jnp.zeros(samples)
        (_, costs), _ = jax.lax.scan(advance, start, actions)
        plan = jnp.einsum("n,hna->ha", jax.nn.softmax(-costs), actions)
        return key, jnp.concatenate([plan[1:], plan[-1:]]), plan[0]

    memory = [jax.random.key(0), jnp.zeros((horizon, model.num_actions))]
    state = jnp.asarray(np.float32(model.state))

    def call(_):
        *memory[:], action = step(*memory, state)
        return action.block_until_ready()

    return call
