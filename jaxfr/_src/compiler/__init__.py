"""What `vmap` does for one member's function, as machine code in which each vector lane is a member.

`reading` turns a jaxpr into a `graph` of scalars, by the rules of `scalars`, `pairs`, `moves`, `indexing`,
`sums`, `sorts` and `loops`. `routine` takes out what the members share, `schedule` puts the rest in loops,
and `writing` gives LLVM's text for a target: `cpu` or `nvidia`. `launch` hands the code to XLA, and
`batch` is the way in.
"""
