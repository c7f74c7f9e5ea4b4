"""The user's own channels."""

import io
import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import star_env
from tests.helpers import make, random_actions

SIZE = {"rounds": 4, "elements": 5}


def drawn(seed=0, **keywords):
    env = make(**SIZE | keywords)
    env.reset(seed=seed)
    return env.episode_channels()


def loaded(path, options=None, **keywords):
    env = make(**SIZE | keywords, channel_file=path)
    env.reset(seed=0, options=options)
    return env.episode_channels()


def save_v73(path, arrays):
    """As MATLAB does: a 512-byte header, axes reversed, complex numbers as records."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in arrays.items():
            array = np.atleast_2d(value).T
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names=["real", "imag"])
            file[name] = array.astype("u1") if array.dtype == bool else array
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


WRITERS = {
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "compressed.npz": lambda path, arrays: np.savez_compressed(path, **arrays),
    "v7.mat": lambda path, arrays: savemat(path, arrays, do_compression=True, oned_as="column"),
    "v73.mat": save_v73,
}


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"bs_antennas": 2, "user_antennas": 3},
        {"elements": 0},
        {"elements": 1},
        {"rounds": 1},
        {"speed": 150},
    ],
)
def test_a_round_trip_gives_the_same_rewards(tmp_path, suffix, keywords):
    env, path = make(**SIZE | keywords), tmp_path / f"channels{suffix}"
    env.reset(seed=2)
    star_env.save_channels(path, env.episode_channels())
    again = make(**SIZE | keywords | {"speed": None}, channel_file=path)
    again.reset(seed=2)
    for action in random_actions(env, env.scenario.rounds):
        (_, reward, _, _, info), (_, replayed, _, _, same) = env.step(action), again.step(action)
        assert (reward, info["loss"]) == (replayed, same["loss"])


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("form", ["plain", "single", "added axes", "numbers for sides"])
def test_files_as_they_are_really_saved(tmp_path, name, form):
    channels = drawn()
    arrays = dict(vars(channels))
    if form == "single":
        arrays |= {key: arrays[key].astype(np.complex64) for key in ("direct", "cascade")}
    if form == "added axes":
        arrays = {key: value[None, ..., None] for key, value in arrays.items()}
    if form == "numbers for sides":
        arrays["reflected"] = channels.reflected * 1.0
    WRITERS[name](tmp_path / name, arrays)
    for key, value in vars(loaded(tmp_path / name)).items():
        np.testing.assert_allclose(value, getattr(channels, key), rtol=1e-6)


def test_several_episodes_are_picked_by_seed_or_by_option(tmp_path):
    episodes, path = [drawn(seed) for seed in range(4)], tmp_path / "all.mat"
    star_env.save_channels(path, episodes)
    for i, episode in enumerate(episodes):
        np.testing.assert_array_equal(loaded(path, {"episode": i}).cascade, episode.cascade)
    env = make(**SIZE, channel_file=path)
    assert len({env.reset(seed=seed)[0].tobytes() for seed in range(40)}) == 4
    stacked = {key: np.stack([getattr(one, key) for one in episodes]) for key in vars(episodes[0])}
    np.savez(tmp_path / "unclear.npz", **stacked)
    with pytest.raises(ValueError, match="by episode or by round"):
        loaded(tmp_path / "unclear.npz")


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda a: a | {"cascade": a["cascade"].transpose(0, 2, 1)},
            r"cascade has shape \(4, 5, 6\).*\(4, 6, 5\)",
        ),
        (lambda a: a | {"direct": a["direct"].T}, r"direct has shape \(6, 4\)"),
        (lambda a: a | {"direct": a["direct"] * np.nan}, "direct must be finite"),
        (lambda a: a | {"reflected": np.arange(6)}, "reflected must hold only 0 and 1"),
        (lambda a: a | {"format_version": 2}, "Upgrade"),
        (lambda a: {"direct": a["direct"]}, "'cascade' is missing"),
    ],
)
def test_a_bad_array_is_named(tmp_path, name, change, message):
    WRITERS[name](tmp_path / name, change(vars(drawn())))
    with pytest.raises(ValueError, match=message):
        loaded(tmp_path / name)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept", [0, 10, 700])
def test_a_cut_off_file_is_refused(tmp_path, name, kept):
    WRITERS[name](tmp_path / name, vars(drawn()))
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"cut off|missing"):
        loaded(tmp_path / name)


def test_pickles_and_oversized_arrays_are_refused_from_their_headers(tmp_path):
    np.savez(tmp_path / "objects.npz", **vars(drawn()) | {"direct": np.array([{}])})
    with pytest.raises(ValueError, match="No pickle"):
        loaded(tmp_path / "objects.npz")
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<c16", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive:
        for key in ("direct", "cascade", "reflected"):
            archive.writestr(f"{key}.npy", header.getvalue())
    with h5py.File(tmp_path / "huge.mat", "w") as file:
        for key in ("direct", "cascade", "reflected"):
            file.create_dataset(key, (10**6, 10**6), float, chunks=(10, 10))
    for name in ("huge.npz", "huge.mat"):
        with pytest.raises(ValueError, match=r"direct has shape .* at most"):
            loaded(tmp_path / name)
