"""Device selection."""

from torch import Tensor

from star_env import Round, System, Variable


class Selection(System):
    """Each AirFL user is either averaged or silent. A silent user spends no energy.

    A policy that does not know the system takes all users.
    """

    def setup(self) -> None:
        super().setup()
        if not self.scenario.airfl_users:
            raise ValueError("airfl_users must be at least 1, since they are what is selected.")

    def variables(self) -> dict[str, Variable]:
        return super().variables() | {"selected": Variable("airfl_user", binary=True)}

    def selected(self, now: Round) -> Tensor:
        return now.variables["selected"]
