"""Inverse problems: fitting unknown constants and functions to measurements, and their uncertainty."""
