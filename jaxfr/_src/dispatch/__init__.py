"""Which solver runs a call, on which engine. `plan.py` decides, and the rest carry that out."""
