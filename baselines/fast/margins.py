"""How far inside each constraint a solver aims, to guard against estimation error."""

from typing import NamedTuple

from star_env.plumbing import checks


class Margins(NamedTuple):
    """Factors of at least 1."""

    rate: float = 1.0  # On the SINR targets.
    mse: float = 1.0  # Under the MSE limit.
    order: float = 1.0  # Between neighbours' gains in the fixed order.

    @classmethod
    def from_db(cls, margin_db: float, **apart: float | None) -> "Margins":
        """One margin for all, thrice in the MSE, but for those set apart by their fields' names."""
        common = 10 ** (checks.number("margin_db", margin_db, 0, 30) / 10)
        own = {
            name: 10 ** (checks.number(f"{name}_margin_db", decibels, 0, 90) / 10)
            for name, decibels in apart.items()
            if decibels is not None
        }
        return cls(rate=common, mse=common**3, order=common)._replace(**own)


NO_MARGINS = Margins()
