"""Adding a profile to a case from an export of a meter, a market or a weather service.

`command.py` leads through the steps: `layout` finds the table, `axis` its columns of time, `values` its numbers,
`intervals` the time that each holds for, `resampling` their means over the case's steps, and `storing` writes them.
"""

from iesenv.case.adding.command import add_profile

__all__ = ["add_profile"]
