"""Holds the optimizers to a plain reference, over pairwise covers of their circumstances."""
