"""Every case. A group is a module with a list, `CASES`."""

from scoreboard.groups import arrows, controls, driven, flows, recordings

GROUPS = flows, recordings, driven, arrows, controls
CASES = {case.name: case for group in GROUPS for case in group.CASES}
