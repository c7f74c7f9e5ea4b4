"""The paper's round in torch, as a class whose methods a user overrides."""

import inspect
from typing import Any, ClassVar

import torch
from torch import Tensor

from star_env.physics.bound import Recursion
from star_env.plumbing import checks
from star_env.scenario import Scenario
from star_env.systems.parts import Aggregation, Fading, Links, Variable, above_zero, squared
from star_env.systems.round import Round

_MOST_SINR = 1e12
_RESIDUE_PASSES = 200


class System:
    """The paper's round in torch. Subclass it, and override the parts that differ in your model.

    Each method takes a `Round`, `now`, whose tensors have any batch axes `...`. A method may read
    from `now` what the methods above it give. Write it in torch, so that it has gradients.

    A class attribute is a setting, and `parameters` of the same name replace its value.

    Attributes:
        ordered: Whether NOMA users have a decoding order, which `order_cost` then charges for.
        scenario: The scenario that is played.
        min_rates: [N] each NOMA user's `min_rate`.
    """

    ordered: ClassVar[bool] = True

    def __init__(
        self, scenario: Scenario, dtype: torch.dtype = torch.float64, device: str = "cpu"
    ) -> None:
        self.scenario = scenario
        self.dtype = dtype
        self.device = device
        self.recursion = Recursion.of(scenario)
        self.min_rates = self.tensor(scenario.min_rates)
        self.noise_follows_power = type(self).noise is not System.noise  # `make_system` tries it.
        users = torch.arange(scenario.users, device=device)
        noma = users[: scenario.noma_users, None]
        self.is_airfl = users >= scenario.noma_users
        self.later_by_index = users > noma
        self.residues = self.tensor(scenario.sic_residue) * (users != noma)
        for name, default in settings_of(type(self)).items():
            if name in scenario.parameters:
                setattr(self, name, _like(default, name, scenario.parameters[name]))
        self.setup()

    def tensor(self, values: Any) -> Tensor:
        """Real constants in the precision and on the device of the round."""
        return torch.as_tensor(values, dtype=self.dtype, device=self.device)

    def setup(self) -> None:
        """Check the settings, and work out constants from them and from `self.scenario`."""

    def variables(self) -> dict[str, Variable]:
        """Further decisions, by name. Their values are in `now.variables`."""
        return {}

    def links(self, links: Links, fading: Fading) -> dict[str, Tensor]:
        """Further channels, by name. Policies see them, and they are in `now.links[name]`.

        Args:
            links: The scenario's channels, with the two hops apart and the users' positions.
            fading: `fading(*shape)` draws Rayleigh fading of that shape and unit power from the
                episode's seed. It has the scenario's Doppler correlation and estimation error.
        """
        return {}

    def response(self, now: Round) -> Tensor:
        """φ, [..., 2, M] what the elements really do when they are told `now.coefficients`."""
        return now.coefficients

    def selected(self, now: Round) -> Tensor:
        """[..., K] 1 for each AirFL user in the set S that is averaged. The others are silent."""
        return self.tensor(1.0).expand(self.scenario.airfl_users)

    def noise(self, now: Round) -> Tensor:
        """[...] the watts of noise at each antenna of the base station."""
        return self.tensor(self.scenario.noise_power)

    def rates(self, now: Round) -> Tensor:
        """[..., N] the NOMA users' rates in bit/s/Hz, by successive interference cancellation."""
        noma = self.scenario.noma_users
        if self.scenario.bs_antennas == 1:
            snr = now.snr_per_watt * now.power
            interference = (now.overlap * snr[..., None, :]).sum(-1)
            return torch.log2(1 + snr[..., :noma] / (interference + 1))
        arrivals = _arrivals(now, now.power)
        signals = arrivals[..., :noma, :]
        filters = _mmse_filter(arrivals[..., None, :, :], now.overlap, signals)
        return torch.log2(1 + (signals.conj() * filters).sum(-1).real.relu())

    def aggregation(self, now: Round) -> Aggregation:
        """The AirFL weights and noise, behind the receiver of least MSE."""
        noma, residue = self.scenario.noma_users, self.scenario.sic_residue
        arrivals = _arrivals(now, now.asked_power)
        left = torch.nn.functional.pad(now.selected, (noma, 0), value=residue)
        wanted = (arrivals[..., noma:, :] * now.selected[..., None]).sum(-2)
        receiver = _mmse_filter(arrivals, left, wanted)
        weights = (receiver.conj()[..., None, :] * arrivals).sum(-1)
        noise = squared(receiver).sum(-1) + residue * squared(weights[..., :noma]).sum(-1)
        return Aggregation(weights[..., noma:], noise)

    def share(self, now: Round) -> Tensor:
        """τ, [...] the share of the gradient's entries that is sent. Only those entries move."""
        return self.tensor(1.0)

    def limits(self, now: Round) -> dict[str, Tensor]:
        """Further loads by name, [...] or [..., n], each of which must be at most 1.

        A limit costs the mean of (1 - 1/load)⁺, which is `info["NAME_cost"]`.
        """
        return {}

    def metrics(self, now: Round) -> dict[str, Tensor]:
        """Numbers for `info` by name, [...] or with further axes. `objective="NAME"` rewards one.

        The watts in a metric named "hardware_power" count in the energy efficiency.
        """
        return {}

    def powers(self, now: Round, level: Tensor, rates: Tensor) -> Tensor:
        """[..., U] the least watts that reach a level and rates. Controls and solvers use this.

        With several antennas, the rule does not count on the receivers to separate the users.

        Args:
            level: [..., K] the SNR at which each AirFL user is to arrive.
            rates: [..., N] the rate that each NOMA user is to have.
        """
        noma = self.scenario.noma_users
        snr = now.snr_per_watt
        most = snr.new_full((snr.shape[-1],), 1e30) if now.most_power is None else now.most_power
        most = most * snr.detach()
        airfl = level.minimum(most[..., noma:])
        floor = (airfl * now.selected).sum(-1, keepdim=True) + 1
        targets = torch.exp2(rates) - 1
        most = most[..., :noma].minimum(_MOST_SINR * floor)
        overlap = now.overlap[..., :noma]
        arrivals = (targets * floor).minimum(most)
        # Each pass settles one more user. A residue couples them both ways, and takes more.
        for done in range(1, noma + _RESIDUE_PASSES * bool(self.scenario.sic_residue)):
            before = arrivals
            arrivals = (targets * (floor + (overlap * before[..., None, :]).sum(-1))).minimum(most)
            if done >= noma and torch.allclose(arrivals, before, rtol=1e-6):
                break
        airfl = airfl.expand(*arrivals.shape[:-1], -1)
        return torch.cat([arrivals, airfl], -1) / snr


def _arrivals(now: Round, power: Tensor) -> Tensor:
    """[..., U, Nr] amplitudes in units of the noise."""
    return now.channel * above_zero(power / now.noise[..., None]).sqrt()[..., None]


def _mmse_filter(arrivals: Tensor, left: Tensor, wanted: Tensor) -> Tensor:
    """R⁻¹ · wanted [..., Nr], where R holds the noise and the share `left` of each arrival."""
    strength = (left * squared(arrivals).sum(-1)).sum(-1, keepdim=True)
    if arrivals.shape[-1] == 1:
        return wanted / (strength + 1)
    covariance = (arrivals * left[..., None]).mT @ arrivals.conj()
    rounding = 1e-13 if strength.dtype == torch.float64 else 1e-6  # It must not lose the noise.
    noise = (rounding * strength.detach()).clamp(min=1).expand(covariance.shape[:-1])
    return torch.linalg.solve(covariance + noise.diag_embed(), wanted[..., None])[..., 0]


def settings_of(system: type[System]) -> dict[str, Any]:
    """The settings that a subclass declares, with their defaults."""
    return {
        name: default
        for name, default in inspect.getmembers(system)
        if name[0] != "_"
        and not hasattr(System, name)
        and isinstance(default, int | float | str | tuple | list | dict | None)
    }


def _like(default: Any, name: str, value: Any) -> Any:
    """The value of a setting, if it is of its default's kind."""
    label = f"parameters.{name}"
    if isinstance(default, bool):
        return checks.flag(label, value)
    if isinstance(default, int | float):
        number = checks.number(label, value, -1e300, 1e300)
        return int(number) if isinstance(default, int) and number % 1 == 0 else number
    if default is not None:
        kind = list if isinstance(default, tuple) else type(default)
        if not isinstance(value, kind):
            raise ValueError(f"{label} must be like its default {default!r}, not {value!r}.")
    return tuple(value) if isinstance(default, tuple) else value
