"""The user's own channels."""

import io
import struct
import zipfile

import h5py
import numpy as np
import pytest
from scipy.io import savemat

import star_env
from star_env.channels.episodes import (
    channel_notes,
    episodes_of_seeds,
    file_episodes,
    split_episodes,
)
from star_env.replay import distinct_seeds
from tests.helpers import circular, make, random_actions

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


def paired(array, first, second):
    return np.stack([first(array), second(array)], axis=-1)


def unsigned_phase(array):
    return np.angle(array) % (2 * np.pi)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda a: a | {"cascade": a["cascade"][..., 1:]},
            r"cascade has shape \(4, 6, 4\).*\(4, 6, 5\)",
        ),
        (lambda a: a | {"direct": 20 * np.log10(np.abs(a["direct"]))}, "look like decibels"),
        (lambda a: a | {"direct": -20 * np.log10(np.abs(a["direct"]))}, r"10\^\(-dB/20\)"),
        (lambda a: a | {"direct": paired(a["direct"], np.real, np.imag)}, "axis of length 2"),
        (lambda a: a | {"direct": paired(a["direct"], np.abs, unsigned_phase)}, "and phases"),
        (lambda a: {"direct": a["direct"], "Cascade": a["cascade"]}, "one is named Cascade"),
        (lambda a: a | {"cascade": a["cascade"][0, 0]}, "needs all the axes of direct"),
        (lambda a: {"Hd": a["direct"], "G": a["cascade"]}, "found (Hd, G|G, Hd).*recipe"),
        (lambda a: a | {"direct": a["direct"] * np.nan}, "direct must be finite"),
        (lambda a: a | {"reflected": np.arange(6)}, "reflected must hold only 0 and 1"),
        (lambda a: a | {"format_version": 3}, "Upgrade"),
        (lambda a: {"direct": a["direct"]}, "'cascade' is missing"),
        (lambda a: {"direct": a["direct"], "cascade": a["cascade"]}, "'reflected' is .* Add it"),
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


def with_a_string(path, arrays):
    """A MATLAB string is a matrix of the opaque class 17, which has a name and no dimensions."""
    savemat(path, arrays)

    def text(content):
        return struct.pack("<II", 1, len(content)) + content.ljust(8, b"\0")

    value = io.BytesIO()
    savemat(value, {"x": np.zeros((6, 1), np.uint32)})
    body = struct.pack("<IIII", 6, 8, 17, 0) + b"".join(map(text, (b"note", b"MCOS", b"string")))
    body += value.getvalue()[128:]
    path.write_bytes(path.read_bytes() + struct.pack("<II", 14, len(body)) + body)


def nested(prefix, suffix):
    return lambda path, arrays: save_v73(
        path, {prefix + key + suffix: arrays[key] for key in arrays}
    )


@pytest.mark.parametrize(
    "write",
    [
        with_a_string,
        lambda path, arrays: savemat(path, {"site": arrays, "other": {"x": 1}}),
        nested("site/", ""),
        nested("", "/value"),
        lambda path, arrays: savemat(
            path, {key: np.moveaxis(arrays[key], 0, -1) for key in arrays}
        ),
    ],
    ids=["a string", "a struct", "a v7.3 struct", "Octave's HDF5", "rounds last"],
)
@pytest.mark.filterwarnings("ignore:.*is read as")
def test_other_layouts_give_the_same_channels(tmp_path, write):
    write(tmp_path / "site.mat", vars(drawn()))
    for key, value in vars(loaded(tmp_path / "site.mat")).items():
        np.testing.assert_array_equal(value, getattr(drawn(), key))


@pytest.mark.parametrize(
    ("size", "order", "back"),
    [
        ({"elements": 4}, (1, 2, 0), "3 1 2"),
        ({"rounds": 6}, (1, 2, 0), "3 1 2"),
        ({"rounds": 6}, (2, 1, 0), "3 2 1"),
    ],
)
def test_axes_of_equal_length_are_not_guessed(tmp_path, size, order, back):
    channels = drawn(**size)
    turned = {"direct": channels.direct.T, "cascade": channels.cascade.transpose(order)}
    savemat(tmp_path / "site.mat", vars(channels) | turned)
    with pytest.raises(ValueError, match=rf"other arrays likewise.*permute\(cascade, \[{back}\]"):
        loaded(tmp_path / "site.mat", **size)


@pytest.mark.parametrize("parts", [complex, [("re", float), ("im", float)]])
def test_hdf5_from_python_keeps_its_axes_even_where_both_orders_fit(tmp_path, parts):
    direct = 1e-4 * circular(np.random.default_rng(0), 6, 4, 6)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["direct"] = direct.view(parts)
    with pytest.warns(UserWarning, match="without a surface"):
        read = loaded(tmp_path / "a.h5", {"episode": 1}, elements=0)
    np.testing.assert_array_equal(read.direct, direct[1])


def test_the_estimation_error_follows_each_coefficients_own_power(tmp_path):
    links = 1e-4 * circular(np.random.default_rng(0), 1000, 6, 3) * [1, 1, 0.01]
    links[500:] *= 10 ** (-30 / 20)
    channels = star_env.Channels(links[..., 0], links[..., 1:], np.zeros(6))
    star_env.save_channels(tmp_path / "a.npz", channels)
    estimated = loaded(tmp_path / "a.npz", rounds=1000, elements=2, csi_error=0.01)
    errors = np.dstack([estimated.direct, estimated.cascade]) - links
    error, power = ((abs(one) ** 2).reshape(2, -1, 3).mean(axis=1) for one in (errors, links))
    np.testing.assert_allclose(error / power, 0.01, rtol=0.15)


def test_octaves_own_format_says_what_to_do(tmp_path):
    (tmp_path / "text.mat").write_text("# Created by Octave 7.3.0\n# name: direct\n")
    with pytest.raises(ValueError, match="save -v7"):
        loaded(tmp_path / "text.mat")


def test_blocking_the_direct_links_zeroes_those_of_a_file(tmp_path):
    star_env.save_channels(tmp_path / "site.npz", drawn())
    blocked = loaded(tmp_path / "site.npz", direct_link=False)
    assert not blocked.direct.any()
    np.testing.assert_array_equal(blocked.cascade, drawn().cascade)


def test_a_file_with_all_axes_reversed_is_read_alike_in_both_arrays(tmp_path):
    channels = drawn(elements=4)
    savemat(tmp_path / "site.mat", {key: value.T for key, value in vars(channels).items()})
    with pytest.warns(UserWarning, match=r"is read as \[(elements, )?users, rounds\]"):
        read = loaded(tmp_path / "site.mat", elements=4)
    np.testing.assert_array_equal(read.direct, channels.direct)
    np.testing.assert_array_equal(read.cascade, channels.cascade)


@pytest.mark.parametrize("antennas", [1, 2])
@pytest.mark.parametrize("traces", [1, 4])
def test_traces_are_cut_into_episodes_and_a_surface_to_its_first_elements(
    tmp_path, antennas, traces
):
    stored = [drawn(seed, rounds=14, elements=9, bs_antennas=antennas) for seed in range(traces)]
    star_env.save_channels(tmp_path / "site.npz", stored if traces > 1 else stored[0])
    scenario = star_env.scenario_of("StarAirFL-v0", **SIZE, channel_file=tmp_path / "site.npz")
    assert file_episodes(scenario) == list(range(3 * traces))
    with pytest.warns(
        UserWarning, match="first 5 of its 9|into 3 episode.*last 2 are left"
    ) as notes:
        last = loaded(tmp_path / "site.npz", {"episode": 3 * traces - 1})
    assert [str(note.message) for note in notes] == channel_notes(scenario) and len(notes) == 2
    np.testing.assert_array_equal(last.direct, stored[-1].direct[8:12])
    np.testing.assert_array_equal(last.cascade, stored[-1].cascade[8:12, ..., :5])


@pytest.mark.parametrize("name", WRITERS)
def test_a_snapshot_is_repeated(tmp_path, name):
    one = drawn(rounds=1)
    WRITERS[name](tmp_path / name, vars(one) | {"direct": one.direct[0], "cascade": one.cascade[0]})
    with pytest.warns(UserWarning, match="snapshot is repeated"):
        np.testing.assert_array_equal(loaded(tmp_path / name).cascade, one.cascade.repeat(4, 0))
    with pytest.warns(UserWarning, match="Set rounds=200, say, to repeat the snapshot"):
        assert make(channel_file=tmp_path / name).scenario.rounds == 1


@pytest.mark.parametrize("name", WRITERS)
def test_direct_links_alone_are_played_without_a_surface(tmp_path, name):
    WRITERS[name](tmp_path / name, {"direct": drawn().direct})
    with pytest.warns(UserWarning, match="without a surface"):
        env = make(channel_file=tmp_path / name)
    env.reset(seed=0)
    assert env.scenario.elements == 0
    np.testing.assert_array_equal(env.episode_channels().direct, drawn().direct)


@pytest.mark.parametrize(("chosen", "numbers"), [("scoring", [8, 9]), (range(7, 0, -3), [7, 4, 1])])
def test_only_the_chosen_episodes_are_played(tmp_path, chosen, numbers):
    stored = [drawn(seed) for seed in range(10)]
    star_env.save_channels(tmp_path / "site.npz", stored)
    env = make(channel_file=tmp_path / "site.npz", channel_episodes=chosen)
    foretold = episodes_of_seeds(env.scenario, range(20))
    assert set(foretold) == set(numbers) and len(distinct_seeds(env.scenario, 0, 9)) == len(numbers)
    for seed, number in enumerate(foretold):
        env.reset(seed=seed)
        np.testing.assert_array_equal(env.channels.direct, stored[number].direct[0])
    env.reset(options={"episode": numbers[0]})
    np.testing.assert_array_equal(env.channels.direct, stored[numbers[0]].direct[0])
    with pytest.raises(ValueError, match="episode"):
        env.reset(options={"episode": 5})
    for bad in ([10], [], [1, 1], "test"):
        with pytest.raises(ValueError, match="channel_episodes"):
            make(channel_file=tmp_path / "site.npz", channel_episodes=bad)


def test_the_default_parts_share_no_episode_once_there_are_three():
    assert list(split_episodes(1).values()) == [[0], [0], [0]]
    assert list(split_episodes(2).values()) == [[0], [0], [1]]
    for count in range(3, 40):
        training, validation, scoring = split_episodes(count).values()
        assert training + validation + scoring == list(range(count))
        assert len(training) >= len(validation) == len(scoring) > 0
