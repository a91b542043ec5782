"""Every case. A group is a module with a list, `CASES`."""

from scoreboard.groups import arrows, columns, controls, driven, flows, noise, recordings, sweeps

GROUPS = flows, recordings, driven, noise, sweeps, columns, arrows, controls
CASES = {case.name: case for group in GROUPS for case in group.CASES}
