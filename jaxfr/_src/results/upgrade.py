"""What the files of earlier releases lack or hold in another form. Their readers mend it here, at once."""

from typing import Any

GENERATORS = {"jaxfr": "threefry2x32"}  # version 1 had a generator of its own, with keys of the same size
# The problem of a checkpoint that does not say.
_PLAIN = {"constraints": 0, "integrality": None, "periodic": None, "starts": None}
# The fields of a Result that the first release lacked, and those that a new solver changes.
_ADDED = {"cause", "differences", "unscanned", "aic", "bic", "rivals", "remarks", "scanned", "fun_stderr"}
_OF_THE_SEARCH = {"population", "population_fun", "history", "minima"}


def notes(saved: dict[str, Any], has_parts: bool) -> dict[str, Any]:
    """A checkpoint's notes. If the function `has_parts`, its data once came in another arrangement."""
    problem, function = _PLAIN | saved["problem"], saved["function"]
    if "entry" not in saved and has_parts:  # so its values decide, and not their digests
        problem = {name: then for name, then in problem.items() if not name.startswith(("args", "data"))}
        function = None
    return {"sizes": None} | saved | {"problem": problem, "function": function}


def state(saved: dict[str, Any] | list[Any], first: dict[str, Any], resumed: bool) -> dict[str, Any]:
    """A solver's leaves by name. A `resumed` earlier version takes those that it lacks from the `first`."""
    if isinstance(saved, list):  # version 1 stored them in order
        saved = dict(zip(first, saved, strict=True)) if len(saved) == len(first) else {}
    is_akin = 2 * len(saved.keys() & first.keys()) > len(first)
    return {name: saved.get(name, leaf) for name, leaf in first.items()} if resumed and is_akin else saved


def is_added(path: str) -> bool:
    """Whether an output of `map`, such as "[0].aic", may be absent from an old checkpoint."""
    return not _ADDED.isdisjoint(_fields(path))


def is_of_the_search(path: str) -> bool:
    return not _OF_THE_SEARCH.isdisjoint(_fields(path))


def _fields(path: str) -> list[str]:
    return [part.partition("[")[0] for part in path.split(".")[1:]]
