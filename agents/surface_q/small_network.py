"""One of the critic's small networks in a kernel, forwards and backwards, in eight lanes.

A network is a matrix with a row for each hidden and output neuron. Its columns are the inputs, the
hidden neurons and a bias. `work` [copies, 3, neurons, WIDTH] holds inputs, hidden neurons and
outputs in that order.
"""

from collections.abc import Mapping

import numpy as np

from agents.surface_q.design import SHAPES, context_network
from star_env.plumbing.arrays import Array, Floats
from star_env.plumbing.jit import inline_kernel
from star_env.plumbing.lanes import WIDTH, above, larger, load, smaller, spread, store

Sizes = tuple[int, int, int]  # Inputs, hidden neurons and outputs.
VALUE, SLOPE, GRADIENT = range(3)
"""A neuron's value, its activation's slope, and the derivative of the cost by its value."""


def condition(weights: Mapping[str, Array], name: str, context: Floats) -> Floats:
    """The matrices [..., hidden + outputs, inputs + hidden + 1] for contexts [..., C]."""
    inputs, hidden, outputs = SHAPES[name]
    own = context_network(weights, f"{name}.context", context)
    lead = own.shape[:-1]
    matrices = np.zeros((*lead, hidden + outputs, inputs + hidden + 1), np.float32)
    matrices[..., :hidden, :inputs] = weights[f"{name}.first"]
    matrices[..., :hidden, -1] = own[..., :hidden]
    matrices[..., hidden:, :inputs] = own[..., hidden:-outputs].reshape(*lead, outputs, inputs)
    matrices[..., hidden:, inputs:-1] = weights[f"{name}.second"]
    matrices[..., hidden:, -1] = own[..., -outputs:]
    return matrices


@inline_kernel
def workspace(matrices: Floats, sizes: Sizes) -> Floats:
    return np.zeros((len(matrices), 3, sizes[0] + matrices.shape[1], WIDTH), np.float32)


@inline_kernel
def forward(matrices: Floats, work: Floats, i: int, sizes: Sizes) -> None:
    """Run copy `i`, whose inputs are set."""
    inputs, hidden, outputs = sizes
    for row in range(hidden):
        x = spread(matrices[i, row, inputs + hidden])
        for column in range(inputs):
            x += load(work, (i, VALUE, column)) * matrices[i, row, column]
        sixth = x * (1 / 6)
        gate = smaller(larger(sixth + 0.5, 0), 1)
        store(work, (i, VALUE, inputs + row), x * gate)
        store(work, (i, SLOPE, inputs + row), gate + sixth * above(9, x * x))
    for row in range(hidden, hidden + outputs):
        x = spread(matrices[i, row, inputs + hidden])
        for column in range(inputs + hidden):
            x += load(work, (i, VALUE, column)) * matrices[i, row, column]
        store(work, (i, VALUE, inputs + row), x)


@inline_kernel
def backward(matrices: Floats, work: Floats, i: int, sizes: Sizes) -> None:
    """Pass the gradient of copy `i` from its outputs to its inputs."""
    inputs, hidden, outputs = sizes
    for column in range(inputs, inputs + hidden):
        gradient = spread(0)
        for row in range(hidden, hidden + outputs):
            gradient += load(work, (i, GRADIENT, inputs + row)) * matrices[i, row, column]
        store(work, (i, GRADIENT, column), gradient * load(work, (i, SLOPE, column)))
    for column in range(inputs):
        gradient = spread(0)
        for row in range(hidden + outputs):
            gradient += load(work, (i, GRADIENT, inputs + row)) * matrices[i, row, column]
        store(work, (i, GRADIENT, column), gradient)
