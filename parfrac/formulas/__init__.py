"""Formulas as trees: parsed from text or traced from a callable, never executed as code."""
