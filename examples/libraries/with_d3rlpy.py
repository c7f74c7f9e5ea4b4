# /// script
# dependencies = ["d3rlpy==2.8.1"]
# [tool.star-airfl]
# before = """star-airfl record --policy random --env StarAirFL-Mix-v0 \
#     --dataset star-airfl/mix-v0 --episodes 3"""
# ///
"""d3rlpy's TD3+BC on a Minari data set, which the command under `before` records.

d3rlpy pins Gymnasium 1.0, which is older than we support, so record in one virtual environment and
learn in another. Its `get_minari` shifts every episode after the first, so build the data set as
it is done here.
"""

import d3rlpy
import minari
import numpy as np

recorded = minari.load_dataset("star-airfl/mix-v0")
assert recorded.spec.env_spec.max_episode_steps == 200
episodes = list(recorded)
dataset = d3rlpy.dataset.MDPDataset(
    observations=np.concatenate([episode.observations[:-1] for episode in episodes]),
    actions=np.concatenate([episode.actions for episode in episodes]),
    rewards=np.concatenate([episode.rewards for episode in episodes]),
    terminals=np.concatenate([episode.terminations for episode in episodes]),
)
learner = d3rlpy.algos.TD3PlusBCConfig().create()
learner.fit(dataset, n_steps=20, n_steps_per_epoch=20)
assert learner.predict(episodes[0].observations).shape == (201, 12)
