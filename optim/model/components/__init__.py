"""Each adds its variables and rows to the problem, and books its injections and costs in the ledger."""
