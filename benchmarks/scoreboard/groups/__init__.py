"""Every case. A group is a module with a list, `CASES`."""

from scoreboard.groups import (
    arrows,
    columns,
    controls,
    driven,
    flows,
    geometry,
    noise,
    recordings,
    sweeps,
    wide,
)

GROUPS = flows, recordings, driven, noise, sweeps, columns, geometry, wide, arrows, controls
CASES = {case.name: case for group in GROUPS for case in group.CASES}
PEERS = list(dict.fromkeys(name for case in CASES.values() for name in case.peers))
