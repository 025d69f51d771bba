"""The round that `Multistart` and `Memetic` share: propose, screen, descend in lockstep, select."""
