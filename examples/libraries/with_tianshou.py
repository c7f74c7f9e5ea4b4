# /// script
# dependencies = ["tianshou==2.0.1"]
# ///
"""Tianshou's PPO, for a moment."""

import gymnasium as gym
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorProbabilistic, ContinuousCritic

envs = DummyVectorEnv([lambda: gym.make("star_env:StarAirFL-Mix-v0", rounds=20)] * 2)
observed, actions = envs.observation_space[0], envs.action_space[0]
trunks = [Net(state_shape=observed.shape, hidden_sizes=[64]) for _ in range(2)]
policy = ProbabilisticActorPolicy(
    actor=ContinuousActorProbabilistic(
        preprocess_net=trunks[0], action_shape=actions.shape, unbounded=True
    ),
    dist_fn=lambda both: torch.distributions.Independent(torch.distributions.Normal(*both), 1),
    action_space=actions,
)
critic = ContinuousCritic(preprocess_net=trunks[1])
algorithm = PPO(policy=policy, critic=critic, optim=AdamOptimizerFactory(lr=3e-4))
result = algorithm.run_training(
    OnPolicyTrainerParams(
        training_collector=Collector(algorithm, envs, VectorReplayBuffer(400, 2)),
        max_epochs=1,
        epoch_num_steps=400,
        collection_step_num_env_steps=200,
    )
)
assert result.train_step == 400
