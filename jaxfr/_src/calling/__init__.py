"""The one step at the entry that settles how a function of the user's is called, and in what precision."""
