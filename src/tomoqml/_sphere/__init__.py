"""Pixels and harmonics."""
