"""`jaxfr.prove`: a lower bound on a function, by interval arithmetic and branch and bound."""
