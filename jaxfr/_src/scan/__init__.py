"""The default solver for fits: scans along one parameter at a time, scored after a Gauss-Newton step."""
