"""A sum whose terms have coordinates of their own, which can be bounded a part at a time."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxfr._src.proof.graph import Graph
from jaxfr._src.proof.rules import ADD, MULTIPLY, SCALE
from jaxfr._src.proof.scalars import total


def separate(graph: Graph, output: int) -> list[int]:
    """Nodes that share no coordinate, and that add up to `output` wherever it is finite."""
    nodes, terms = graph.nodes, _terms(graph, output)
    edges = [(node, i) for node in graph.below(terms) for i in nodes[node].inputs if not nodes[i].fixed]
    links = coo_array((np.ones(len(edges)), np.array(edges, int).reshape(-1, 2).T), (len(nodes),) * 2)
    labels = connected_components(links, directed=False)[1]
    varying = [node for node in terms if not nodes[node].fixed]
    parts: dict[int, list[int]] = {}
    for node, factor in terms.items():  # the constants join the first part
        label = labels[varying[0] if nodes[node].fixed and varying else node]
        parts.setdefault(label, []).append(graph.multiply(node, factor))
    return [total(graph, part) for part in parts.values()]


def _terms(graph: Graph, output: int) -> dict[int, int]:
    """Open sums and constant multiples. Returns each term, and the node of its constant factor."""
    factors = {output: graph.one}
    for node in reversed(graph.below([output])):
        rule, inputs = graph.nodes[node][:2]
        if node not in factors or graph.nodes[node].fixed:
            continue
        if rule is ADD:
            shares = [(i, factors[node]) for i in inputs]
        elif rule in (SCALE, MULTIPLY) and any(
            graph.nodes[i].fixed and graph.nodes[i].finite for i in inputs
        ):
            term, factor = sorted(inputs, key=lambda i: graph.nodes[i].fixed)
            shares = [(term, graph.multiply(factors[node], factor))]
        else:
            continue
        del factors[node]
        for term, factor in shares:
            factors[term] = graph.add(factors.get(term, graph.zero), factor)
    return factors
