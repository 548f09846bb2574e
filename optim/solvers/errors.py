"""The ways in which a solve can end without a solution."""


class SolverError(RuntimeError):
    """No solver gave a solution that can be trusted."""


class Infeasible(SolverError):
    """The problem has no solution."""


class OutOfTime(Exception):
    """Time is up, or the user has asked to stop."""


class Unproven(SolverError):
    """A solver gave neither a solution nor a certificate that there is none."""
