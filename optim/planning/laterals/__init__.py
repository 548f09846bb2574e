"""Laterals: new routes that feed loads alone, so that each one's flow follows from the nodes that it feeds."""
