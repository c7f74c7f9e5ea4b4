# /// script
# dependencies = ["skrl==2.1.1"]
# ///
"""skrl's PPO learns StarAirFL-Mix-v0, and is compared on StarAirFL-Surface-v0.

skrl takes the native vector environment. To compare any library's policy with ours, pass its
function from observation to action to `star_bench.compare`, as the last lines do.
"""

import copy

import gymnasium as gym
import torch
from skrl.agents.torch.ppo import PPO
from skrl.envs.wrappers.torch import wrap_env
from skrl.memories.torch import RandomMemory
from skrl.trainers.torch import SequentialTrainer
from skrl.utils import set_seed
from skrl.utils.model_instantiators.torch import deterministic_model, gaussian_model

import star_bench
import star_env

STEPS = 192_000
ENVIRONMENTS = 32
ROUNDS = 200  # A rollout is a whole episode of each environment.
METRICS = "return", "feasible", "bound_ratio"

set_seed(0)
same_step = gym.vector.AutoresetMode.SAME_STEP
envs = gym.make_vec("StarAirFL-Mix-v0", ENVIRONMENTS, autoreset_mode=same_step)
envs = wrap_env(envs, "gymnasium")
spaces = {"observation_space": envs.observation_space, "action_space": envs.action_space}
network = [{"name": "net", "input": "OBSERVATIONS", "layers": [64], "activations": "tanh"}]
models = {
    "policy": gaussian_model(**spaces, network=network, output="ACTIONS", initial_log_std=-1),
    "value": deterministic_model(**spaces, network=network, output="ONE"),
}
for role, model in models.items():
    model.init_state_dict(role=role)
untrained = copy.deepcopy(models["policy"].state_dict())

settings = {
    "rollouts": ROUNDS,
    "mini_batches": 16,
    "learning_epochs": 3,
    "learning_rate": 3e-3,
    "discount_factor": 0.0,  # The control paces the energy, so a round's own reward is enough.
    "experiment": {"write_interval": 0, "checkpoint_interval": 0},
}
memory = RandomMemory(memory_size=ROUNDS, num_envs=ENVIRONMENTS)
agent = PPO(models=models, memory=memory, cfg=settings, **spaces)
run = {"timesteps": STEPS // ENVIRONMENTS, "headless": True, "disable_progressbar": True}
SequentialTrainer(env=envs, agents=agent, cfg=run).train()


@torch.no_grad()
def act(observation):
    seen = torch.as_tensor(observation, device=agent.device)[None]
    mean, _ = models["policy"].compute({"observations": seen})
    return mean[0].cpu().numpy()


def judged(name):
    seed = star_env.VALIDATION_SEEDS[0]
    results = star_bench.compare(
        {name: act}, "StarAirFL-Surface-v0", episodes=32, seed=seed, control="mix"
    )
    print(name, {metric: results[name].mean(metric) for metric in METRICS})
    return results[name]


trained = judged("skrl's PPO")
models["policy"].load_state_dict(untrained)
judged("untrained")
assert trained.mean("feasible") >= 0.99
assert trained.mean("bound_ratio") <= 1.15
