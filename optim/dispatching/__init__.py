"""Private. Dispatch that holds in the exact physics. Only `api`, the bound and the printed model import CVXPY."""
