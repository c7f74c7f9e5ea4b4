"""Trace a street canyon with Sionna RT, and find the size at which a surface starts to matter.

It needs the extra `raytracing`. Sionna has no surface, so each hop is traced to a planar array of
isotropic elements, and the two are multiplied.
"""

from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sionna import rt

import star_bench
import star_env

SIDE = 64  # The largest surface has SIDE² elements, half a wavelength apart.
STREET_START, HEIGHTS = -30.0, {"base": 8.0, "surface": 3.0, "user": 1.5}


def in_street(x: float, y: float, device: str) -> list[float]:
    """Our y runs along the street, which is the scene's x."""
    return [STREET_START + y, x, HEIGHTS[device]]


def gains(source: list[float], side: int, targets: list[list[float]]) -> NDArray[Any]:
    """[targets, side²] narrowband gains from an array, the elements nearest its centre first."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = 2.4e9
    scene.tx_array, scene.rx_array = (
        rt.PlanarArray(num_rows=count, num_cols=count, pattern="iso", polarization="V")
        for count in (side, 1)
    )
    scene.add(rt.Transmitter("source", position=source))
    for i, target in enumerate(targets):
        scene.add(rt.Receiver(f"target-{i}", position=target))
    paths = rt.PathSolver()(scene, max_depth=2, samples_per_src=100_000)
    # With normalised delays, the phases between the links would be lost.
    taps, _ = paths.cir(normalize_delays=False, out_type="numpy")
    offsets = np.abs(np.array(scene.tx_array.normalized_positions)).max(axis=0)
    return taps[:, 0, 0].sum(axis=(-2, -1))[:, np.argsort(offsets, kind="stable")]


@cache
def hops(positions: tuple[tuple[float, float], ...]) -> tuple[NDArray[Any], ...]:
    """The direct links, the hops to the surface, and its hop to the base station."""
    users = [in_street(x, y, "user") for x, y in positions]
    base, surface = in_street(0, 0, "base"), in_street(0, 50, "surface")
    to_base, *to_surface = gains(surface, SIDE, [base, *users])
    return gains(base, 1, users)[:, 0], np.array(to_surface), to_base


def canyon(scenario: star_env.Scenario, generator: np.random.Generator) -> star_env.Channels:
    """Our walking users, on the traced site. A smaller surface is the middle of the largest."""
    layout = star_env.draw_layout(scenario, generator)
    direct, to_surface, to_base = hops(tuple(map(tuple, layout.positions.reshape(-1, 2).tolist())))
    shape, used = (scenario.rounds, scenario.users), slice(scenario.elements)
    cascade = star_env.cascade_from_hops(
        to_surface.reshape(*shape, -1)[..., used], to_base[None, used]
    )
    return star_env.Channels(direct.reshape(shape), cascade, layout.reflected)


def median_db(values: NDArray[Any]) -> str:
    return f"{20 * np.log10(np.median(np.abs(values))):.0f} dB"


if __name__ == "__main__":
    star_env.register_channel_model("canyon", canyon)
    site: dict[str, Any] = {"rounds": 20, "learning_rate": 0.2, "speed": 1.5, "round_seconds": 0.1}
    for name, model in (("The benchmark", None), ("The traced site", "canyon")):
        env, drawn = star_env.StarAirFLEnv(channel_model=model, **site), []
        for seed in star_env.EVALUATION_SEEDS[:5]:
            env.reset(seed=seed)
            drawn.append(env.episode_channels())
        direct, cascade = (
            np.array([getattr(one, part) for one in drawn]) for part in ("direct", "cascade")
        )
        print(f"{name}: direct link {median_db(direct)}, one element's path {median_db(cascade)}")

    swept = star_bench.sweep(
        {
            "STAR-RIS": "fast",
            "Conventional RIS": "conventional-ris:solver=fast",
            "Random phases": "random-ris:solver=fast",
        },
        over={"elements": [1, 16, 64, 256, 1024, SIDE**2], "direct_link": [True, False]},
        metric=["return", "feasible"],
        episodes=5,
        out="runs/canyon",
        channel_model="canyon",
        order="adaptive",
        noise_dbm=-94,
        **site,
    )
    for point, results in zip(swept.points, swept.results, strict=True):
        print(
            point,
            *(
                f"{row.mean('return'):.4f} ({row.mean('feasible'):.0%})"
                for row in results.rows[:-1]
            ),
        )
