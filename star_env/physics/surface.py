"""What the surface does to the users' channels."""

from star_env.physics.state import State
from star_env.plumbing.arrays import Complexes, Records
from star_env.plumbing.jit import Stage, bind, inline_kernel, kernel


@kernel
def squared(value: complex) -> float:
    """|value|²."""
    return value.real * value.real + value.imag * value.imag


@inline_kernel
def combined_channel(links: Complexes, coefficients: Complexes) -> complex:
    """h̄ = direct + Σₘ cascade[m] · coefficient[m], for one user and antenna pair.

    Both arguments are [M + 1] and end with the direct link, whose coefficient is 1. The
    coefficients are those of the user's side.
    """
    total = 0j
    for m in range(len(links)):
        total += links[m] * coefficients[m]
    return total


@kernel
def combine(users: Records, links: Complexes, coefficients: Complexes, combined: Complexes) -> None:
    """Fill in each h̄ [B, U, A], and each user's gain ‖h̄‖²."""
    batch, count, pairs, _ = links.shape
    for b in range(batch):
        for u in range(count):
            side = int(users[b, u].reflected)
            gain = 0.0
            for a in range(pairs):
                combined[b, u, a] = combined_channel(links[b, u, a], coefficients[b, side])
                gain += squared(combined[b, u, a])
            users[b, u].gain = gain


def combination(state: State) -> Stage:
    return bind(combine, state.users, state.links, state.coefficients, state.combined)
