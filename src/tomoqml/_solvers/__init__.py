"""The ways to apply M and to take its traces."""
