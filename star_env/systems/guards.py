"""Checks of what a system's methods return, with errors that name the class and the method."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from star_env.plumbing.causes import cause_of
from star_env.systems.base import System
from star_env.systems.parts import MissingLink, Variable

METHODS = (
    "variables",
    "links",
    "response",
    "selected",
    "noise",
    "rates",
    "aggregation",
    "share",
    "limits",
    "metrics",
    "powers",
)


class SystemFault(ValueError):
    """A method of a system has failed, or has returned what the round cannot use."""

    @classmethod
    def of(cls, kind: type, method: str, fault: str) -> "SystemFault":
        return cls(f"{kind.__name__}.{method} {fault}")


class _Circle(SystemFault):
    """The stack may overflow in any method of a circle, so the outermost call names its own."""


def guarded(system: System, batch: tuple[int, ...]) -> System:
    """A copy whose methods check their results, for rounds with these batch axes."""
    checked = copy.copy(system)
    for method in METHODS:
        setattr(checked, method, partial(_call, checked, method, getattr(checked, method), batch))
    return checked


def _call(
    system: System, method: str, run: Callable[..., Any], batch: tuple[int, ...], *arguments: Any
) -> Any:
    try:
        result = run(*arguments)
    except (RecursionError, _Circle):
        fault = (
            "reads from the round what depends on its own result. For the paper's result, call "
            f"super().{method}(now). The response and the selection come before the powers."
        )
        raise _Circle.of(type(system), method, fault) from None
    except (SystemFault, MissingLink):
        raise
    except Exception as error:
        fault = f"fails with {cause_of(error)}."
        if arguments:
            fault += f" It must be written in torch, for any batch axes, here {list(batch)}."
        raise SystemFault.of(type(system), method, fault) from error
    try:
        _check(system, method, result, batch)
    except ValueError as error:
        raise SystemFault.of(type(system), method, str(error)) from None
    return result


def _check(system: System, method: str, result: Any, batch: tuple[int, ...]) -> None:
    scenario = system.scenario
    if method == "variables":
        values = result.values() if isinstance(result, Mapping) else [None]
        if not all(isinstance(variable, Variable) for variable in values):
            raise ValueError("must return a dict of star_env.Variable by name.")
    elif method in ("links", "limits", "metrics"):
        if not isinstance(result, Mapping):
            raise ValueError(f"must return a dict of tensors, not {type(result).__name__}.")
        for name, value in result.items():
            if not isinstance(name, str) or not name.isidentifier() or name[0] == "_":
                raise ValueError(f"must use names such as 'my_value', not {name!r}.")
            own = tuple(getattr(value, "shape", ()))[len(batch) :]
            tail = own[:1] if method == "limits" else own
            _check_tensor(value, batch, tail, f"{name!r} as ", real=method != "links")
            if value.ndim < len(batch):
                raise ValueError(f"must keep the batch axes {list(batch)} in {name!r}.")
    elif method == "aggregation":
        if not isinstance(result, tuple) or len(result) != 2:
            raise ValueError("must return star_env.Aggregation(weights, noise).")
        _check_tensor(result[0], batch, (scenario.airfl_users,), "weights as ", real=False)
        _check_tensor(result[1], batch, (), "noise as ", least=0)
    elif method == "response":
        _check_tensor(result, batch, (2, scenario.elements), real=False)
        if not result.is_complex():
            raise ValueError("must return complex coefficients.")
    else:
        sizes = {"selected": "airfl_users", "rates": "noma_users", "powers": "users"}
        tail = (getattr(scenario, sizes[method]),) if method in sizes else ()
        _check_tensor(result, batch, tail, least=0)
        if method in ("selected", "share") and (result > 1 + 1e-9).any():
            raise ValueError(f"must return values from 0 to 1, not {result.max():.3g}.")
        if method == "noise" and not result.all():
            raise ValueError("must return watts above 0.")


def _check_tensor(
    value: Any,
    batch: tuple[int, ...],
    tail: tuple[int, ...],
    label: str = "",
    real: bool = True,
    least: float | None = None,
) -> None:
    """A tensor may lack all the batch axes, or have size 1 in some of them."""
    if not isinstance(value, Tensor):
        raise ValueError(f"must return {label}a torch tensor, not {type(value).__name__}.")
    shape = tuple(value.shape)
    lead = shape[: len(batch)]
    spans = len(lead) == len(batch) and all(size in (1, batch[i]) for i, size in enumerate(lead))
    if shape != tail and not (spans and shape[len(batch) :] == tail):
        raise ValueError(
            f"must return {label}a tensor of shape {[*batch, *tail]} for the batch axes "
            f"{list(batch)}, not {list(shape)}. Count axes from the end, as in sum(-1)."
        )
    if real and value.is_complex():
        raise ValueError(f"must return {label}real numbers, not complex ones.")
    if not torch.isfinite(value).all():
        raise ValueError(
            f"returns {label}NaN or infinity. Guard its divisions, roots and logarithms: powers, "
            "rates and coefficients can be 0, and variables can be at the ends of their ranges."
        )
    if least is not None and (value < least).any():
        raise ValueError(f"must return {label}values of at least {least}, not {value.min():.3g}.")
