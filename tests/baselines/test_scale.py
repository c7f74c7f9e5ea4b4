"""The solvers depend on powers and noise only through their ratio, and keep rates at any SNR."""

import pytest

import baselines
from tests.helpers import play


def at(policy, noise_dbm, peak_dbm, **keywords):
    powers = {"peak_power_dbm": peak_dbm, "average_power_dbm": peak_dbm - 3}
    size = {"rounds": 5, "elements": 12, "task": "none"}
    return play(policy, noise_dbm=noise_dbm, **powers, **size | keywords)


@pytest.mark.parametrize(
    ("name", "options", "keywords"),
    [
        ("online", {}, {}),
        ("online", {}, {"csi_error": 0.002}),
        ("online", {}, {"min_rate": 4}),
        ("fast", {}, {"min_rate": 4}),
        ("fast", {}, {"bs_antennas": 2}),
        ("online", {}, {"phase_bits": 2}),
        ("fast", {}, {"rate_weight": 0.01}),
        ("lyapunov", {}, {"battery_rounds": 20, "buffer": 12}),
        ("alternating", {"iterations": 1, "workers": 1}, {"rounds": 1, "elements": 4}),
    ],
    ids=str,
)
def test_a_shift_of_all_powers_and_the_noise_changes_no_return(name, options, keywords):
    policy = baselines.make_policy(name, **options)
    usual, low, high = (
        at(policy, -70 + shift, 23 + shift, **keywords)["reward"].sum() for shift in (0, -120, 57)
    )
    assert [low, high] == pytest.approx([usual, usual], rel=0.01)


@pytest.mark.parametrize("name", ["online", "fast", "myopic", "lyapunov"])
@pytest.mark.parametrize("users", [1, 3])
@pytest.mark.parametrize(("noise_dbm", "peak_dbm"), [(-180, 23), (-200, 23), (-200, 80)])
def test_rates_are_met_by_powers_far_below_the_peak(name, users, noise_dbm, peak_dbm):
    played = at(name, noise_dbm, peak_dbm, noma_users=users, airfl_users=0, order="adaptive")
    assert played["rates"].min() >= 1
    assert played["power"].max() < 1e-9 * 10 ** (peak_dbm / 10 - 3)
