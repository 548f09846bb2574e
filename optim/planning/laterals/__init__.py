"""Laterals: new routes whose flows follow from the nodes that they feed."""
