"""The hyperparameters of `learn`, which no user needs to choose."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Hyperparameters:
    """The sizes of a batch, the settings of PPO, and the mix of episodes."""

    total_timesteps: int = 160_000_000  # user-steps, times the root of the number of tasks
    screening_interval: int = 15_000_000  # user-steps between two screenings, where N varies
    num_steps: int = 64  # slots of a rollout, through which gradients flow
    min_collector_users: int = 96  # in all networks of one collector
    min_batch_users: int = 768  # in all collectors together
    minibatch_users: int = 256
    min_minibatches: int = 4

    gamma: float = 0.9
    gae_lambda: float = 0.8
    learning_rate: float = 0.012
    final_lr_fraction: float = 0.02
    clip_coef: float = 0.2
    ent_coef: float = 0.005
    vf_coef: float = 0.5
    aux_coef: float = 0.3  # the weight of predicting the auxiliary targets
    logit_coef: float = 0.001  # the weight of the penalty on extreme logits

    # The mean lengths of a task's two kinds of episode. Short episodes teach how to start. Without
    # long ones, the users' memories drift apart over a hundred rounds, until a few users have most
    # of the channel.
    short_episode_rounds: int = 8
    long_episode_rounds: int = 200
    skip_ratio: int = 7  # slots skipped for each one learned from, in a long episode where N varies
    quiet_probability: float = 0.35  # that an episode has no critical events
    scramble_probability: float = 0.4  # that an episode begins with scrambled memories
    upset_probability: float = 0.75  # that such a scramble is an upset
    restart_interval_rounds: float = 20  # the mean time between restarts in one network


DEFAULT_HYPERPARAMETERS = Hyperparameters()
