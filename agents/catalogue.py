"""The algorithms by name. To add one, give it a folder with a record, and a line here."""

from pkgutil import resolve_name

from agents.algorithm import Algorithm
from agents.own.record import OWN_ALGORITHM

_RECORDS: list[Algorithm] = [
    resolve_name("agents.stock.record:PPO"),
    resolve_name("agents.stock.record:SAC"),
    resolve_name("agents.stock.record:TD3"),
    resolve_name("agents.stock.record:DDPG"),
    resolve_name("agents.schedule.record:SCHEDULE"),
    resolve_name("agents.legacy.surface.record:SURFACE_PPO"),
    resolve_name("agents.surface_q.record:SURFACE_Q"),
    resolve_name("agents.legacy.drift.record:DRIFT_ES"),
    resolve_name("agents.legacy.star_net.record:STAR_NET"),
    resolve_name("agents.legacy.star_net.record:STAR_NET_PPO"),
]

ALGORITHMS = {record.name: record for record in _RECORDS}
PLAYERS = {
    kind: player for record in (*_RECORDS, OWN_ALGORITHM) for kind, player in record.players.items()
}
SHIPPED_AGENTS = {name: one for record in _RECORDS for name, one in record.shipped.items()}
