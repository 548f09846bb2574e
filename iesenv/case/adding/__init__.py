"""Adding a profile to a case from an export of a meter, a market or a weather service.

`command.py` leads through the steps: `layout` finds the table, `axis` its columns of time, `values` its numbers,
`intervals` and `placing` the time that each holds for, `resampling` their means over the `steps`, and `storing` writes
them into the case.
"""

from iesenv.case.adding.command import add_profile

__all__ = ["add_profile"]
