"""How a data set is divided among the AirFL users and the test."""

import numpy as np

from star_env.plumbing.arrays import Array, Ints

TRAINING_SHARE = 0.75
_LABELS_EACH = 3


def _by_label(
    training: Ints, labels: Ints, users: int, generator: np.random.Generator
) -> list[Ints]:
    """Disjoint sets of labels if there are enough. Else each user takes the next three round the
    circle, and a label's samples are shared out evenly.
    """
    classes = generator.permutation(np.unique(labels))
    owned = np.array_split(classes, users)
    if len(classes) < _LABELS_EACH * users:
        owned = list(np.resize(classes, (users, min(_LABELS_EACH, len(classes)))))
    parts: list[list[Ints]] = [[] for _ in owned]
    for label in classes:
        owners = [k for k, own in enumerate(owned) if label in own]
        pieces = np.array_split(training[labels[training] == label], len(owners))
        for k, piece in zip(owners, pieces, strict=True):
            parts[k].append(piece)
    return [np.concatenate(own) for own in parts]


def _dirichlet(
    training: Ints, labels: Ints, users: int, alpha: float, generator: np.random.Generator
) -> list[Ints]:
    """Each label's samples go to the users in shares drawn from Dirichlet(alpha).

    A user who would get no sample is given one.
    """
    owner = np.empty(len(training), np.int64)
    for label in np.unique(labels):
        places = np.flatnonzero(labels[training] == label)
        edges = np.cumsum(generator.dirichlet(np.full(users, alpha)))[:-1] * len(places)
        owner[places] = np.searchsorted(edges, np.arange(len(places)) + 0.5)
    for k in np.setdiff1d(np.arange(users), owner) if len(owner) else ():
        owner[np.argmax(owner == np.bincount(owner).argmax())] = k
    return [training[owner == k] for k in range(users)]


def split(
    labels: Array, users: int, partition: str, alpha: float = 0.5, tested: int = 0
) -> tuple[list[Ints], Ints]:
    """Each user's training indices, and the test indices. They are the same in every episode.

    Args:
        tested: So many samples at the end are the test set. With 0, it is a random quarter.
    """
    if partition != "iid" and (labels.ndim != 1 or labels.dtype.kind not in "iub"):
        raise ValueError(
            f"partition={partition!r} needs one whole-number label for each sample. Use 'iid'."
        )
    generator = np.random.default_rng(0)
    shuffled = generator.permutation(len(labels))
    if tested:
        in_test = shuffled >= len(labels) - tested
    else:
        in_test = np.arange(len(labels)) >= round(len(labels) * TRAINING_SHARE)
    training = shuffled[~in_test]
    test = shuffled[in_test]
    if partition == "iid":
        shards = np.array_split(training, users)
    elif partition == "dirichlet":
        shards = _dirichlet(training, labels, users, alpha, generator)
    else:
        shards = _by_label(training, labels, users, generator)
    if not len(test) or not all(map(len, shards)):
        raise ValueError(
            f"{len(labels)} samples are too few for {users} AirFL users and a test set."
        )
    return shards, test
