"""`star-airfl record`."""

from typing import Any

from star_bench import recording
from star_bench.commands import options

_DEFAULTS = {"env": "StarAirFL-v0", "episodes": 10, "seed": 0}


def add_commands(commands: Any) -> None:
    parser = options.add_command(commands, "record", record)
    parser.add_argument(
        "--policy", default="online", help="one policy, named as for compare (default: online)"
    )
    parser.add_argument(
        "--dataset",
        required=True,
        metavar="ID",
        help="a new Minari id, such as star-airfl/online-v0",
    )
    options.add_scenario(parser)
    options.add_number(parser, "--episodes", "episodes to record (default: 10)")
    options.add_number(parser, "--seed", "the first episode's seed (default: 0)")


def record(arguments: options.Arguments) -> None:
    """Record a policy's episodes, costs included, as a Minari data set."""
    settings, keywords = options.merged(arguments, _DEFAULTS)
    dataset = recording.record(arguments.policy, arguments.dataset, **settings, keywords=keywords)
    control = dataset.spec.env_spec.kwargs["control"]
    print(f"Recorded {dataset.total_steps:,} steps of control={control} as {arguments.dataset}.")
