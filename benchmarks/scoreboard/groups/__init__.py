"""Every case. A group is a module with a list, `CASES`."""

from scoreboard.groups import arrows, flows, recordings

CASES = {case.name: case for group in (flows, recordings, arrows) for case in group.CASES}
