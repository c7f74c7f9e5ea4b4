"""What all rounds of a scenario share, as the one record that the solvers' kernels take."""

from typing import NamedTuple

import numpy as np

from baselines.fast.margins import NO_MARGINS, Margins
from baselines.uplink import least_share
from star_env import Scenario
from star_env.physics.levels import ROUNDING_MARGIN, least_level, sinr_targets
from star_env.plumbing.arrays import Floats


class Constants(NamedTuple):
    min_rates: Floats  # [N] bit/s/Hz
    guarded_rates: Floats  # [N], the same with the margin against estimation error
    targets: Floats  # [N] SINRs, with that margin and the room for rounding
    sinr_margin: float  # The product of those two factors.
    cost_per_bit: Floats  # [N], the QoS cost of a missing bit
    penalty_per_nat: Floats  # [N], what the reward charges for a missing nat
    least_level: float  # The AirFL users' SNR that meets the MSE limit, with room for rounding.
    safe_level: float  # The same with twice the room.
    least_share: float  # The mean weight Σϖ/K that meets the MSE limit.
    error_limit: float  # K·ε₀
    error_target: float  # The same with room for rounding.
    order_margin: float  # 0 where no order is fixed.
    residue: float
    residue_in_mse: float  # 0 with several antennas, which turn away from the residue.
    noise_power: float
    peak: Floats  # [U] watts
    fixed_power: Floats  # [U] watts, or empty if the powers are free
    cost_weight: float
    infeasible_penalty: float
    rate_weight: float
    queued: bool  # Whether only the bits that wait can be delivered.

    @classmethod
    def of(
        cls, scenario: Scenario, margins: Margins = NO_MARGINS, room: float = ROUNDING_MARGIN
    ) -> "Constants":
        """Targets lie inside the constraints by the factor `room`, so rounding cannot break one."""
        targets = sinr_targets(scenario) * margins.rate
        noma = max(scenario.noma_users, 1)
        bits = np.maximum(scenario.min_rates, 1e-9)
        return cls(
            min_rates=scenario.min_rates,
            guarded_rates=np.log2(1 + targets),
            targets=targets * room,
            sinr_margin=margins.rate * room,
            cost_per_bit=np.where(scenario.min_rates, 1 / bits, 0) / noma,
            penalty_per_nat=scenario.cost_weight / noma / (np.log(2) * bits),
            least_level=least_level(scenario) * room,
            safe_level=least_level(scenario) * room**2,
            least_share=least_share(scenario),
            error_limit=scenario.airfl_users * scenario.max_mse,
            error_target=scenario.airfl_users * scenario.max_mse / room,
            order_margin=margins.order if scenario.noma_users and not scenario.adaptive else 0.0,
            residue=scenario.sic_residue,
            residue_in_mse=scenario.sic_residue * (scenario.antenna_pairs == 1),
            noise_power=scenario.noise_power,
            peak=scenario.peak_power,
            fixed_power=np.zeros(0),
            cost_weight=scenario.cost_weight,
            infeasible_penalty=scenario.infeasible_penalty,
            rate_weight=scenario.rate_weight,
            queued=bool(scenario.buffer),
        )
