"""Hints to XLA's CPU compiler. They change how a program is cut up, never what it computes."""
