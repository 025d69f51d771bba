"""The paper's method, its rival and its thirteen problems."""
