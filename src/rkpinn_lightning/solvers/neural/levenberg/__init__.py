"""Levenberg–Marquardt on every weight of a network, one time window after another."""
