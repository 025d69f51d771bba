"""Running a problem that has been read and checked, as its plan says."""

from typing import Any

import jax
import numpy as np

from jaxfr._src.arrays.portable import take
from jaxfr._src.calling.failures import holding_failures
from jaxfr._src.dispatch.eager import Opened, closed, opened
from jaxfr._src.dispatch.plan import Plan, Way, make_plan
from jaxfr._src.dispatch.scout import Sighted, announce
from jaxfr._src.dispatch.traced import traced_solve
from jaxfr._src.engines.cores import OnEveryCore
from jaxfr._src.engines.engine import Batch
from jaxfr._src.engines.host import Host
from jaxfr._src.engines.kernel import kernel_for
from jaxfr._src.engines.memory import MEMORY_ADVICE, check_batch
from jaxfr._src.engines.program import program_for
from jaxfr._src.evaluation.device import device_of
from jaxfr._src.results.result import Result
from jaxfr._src.run.derivatives import with_derivatives
from jaxfr._src.run.finish import Solved, in_jax
from jaxfr._src.run.loop import MOST_EVALS, Inputs, Loop
from jaxfr._src.run.slices import Watch, run_in_slices
from jaxfr._src.search.opening import OPEN
from jaxfr._src.settings import SmallBudget
from jaxfr._src.trees import combine, is_staged, is_traced

KERNEL_BLOCK = 512  # members in a call: their states stay in the cache, and share the cost of each table


def solve(loop: Loop, inputs: Inputs, watch: Watch, engine: str) -> Result:
    staged = is_staged()
    traced = staged or is_traced(inputs)
    if traced and watch.asked_for():
        raise ValueError(
            f"{' and '.join(watch.asked_for())} cannot be used under jit, vmap, grad or scan, where the "
            "run is traced. Call minimize outside the transformation."
        )
    seen = opened(inputs) if traced and not staged and engine != "xla" else None
    if seen:
        check_batch(loop, seen.tree, seen.members)
    members = seen.members if seen else None if traced else 1
    plan, inputs = make_plan(loop, inputs, engine, watch.asked_for(), traced, members)
    _check_budget(plan.loop, inputs)
    announce(lambda members: _sighted(plan, inputs, members))

    if plan.way is Way.TRACED:
        if plan.kernel is None or plan.hands_on:
            program_for(plan.loop).check_memory(inputs)
        return traced_solve(plan)(inputs)
    if plan.way is Way.BATCH and (seen := opened(inputs)):  # again, as the solver's numbers may be others
        return with_derivatives(plan.loop, inputs, _behind_tracers(plan, inputs, seen))
    if not plan.on_cpu:
        return in_jax(_in_slices(plan, inputs, watch).result)
    with jax.default_device(cpu := jax.local_devices(backend="cpu")[0]):
        result = _in_slices(plan, inputs._replace(data=jax.device_put(inputs.data, cpu)), watch).result
    return jax.device_put(jax.device_get(result))


def _in_slices(plan: Plan, inputs: Inputs, watch: Watch) -> Solved:
    (stepper, inputs), on_host = plan.engine.begin(inputs), plan.loop.model.on_host
    stepper.check_memory(inputs)
    with holding_failures(on_host) as raise_failure:
        ending = run_in_slices(stepper, inputs, watch, raise_failure)
        result, active = stepper.finish(inputs, ending)
        if on_host:
            jax.block_until_ready(result)
            raise_failure()
    return Solved(result, ending, active)


def _behind_tracers(plan: Plan, inputs: Inputs, seen: Opened) -> Solved:
    if not seen.sizes:  # under grad alone
        return jax.device_put(_in_slices(plan, seen.tree, Watch()))
    with holding_failures(plan.loop.model.on_host) as raise_failure:
        rows = _batch(plan, Batch(seen.tree, seen.batched, seen.members))
        raise_failure()
    return closed(rows, seen.sizes, inputs, device_of(seen.tree))


def _batch(plan: Plan, batch: Batch) -> Solved:
    """In NumPy arrays."""
    if not (kernel := _kernel(plan, batch, batch.size)):
        return plan.engine.solve(batch)
    solved = OnEveryCore(kernel, KERNEL_BLOCK).solve(batch)
    solved, spent = solved._replace(spent=None), solved.spent
    if spent and len(places := np.flatnonzero(solved.result.status == OPEN)):
        found = plan.engine_for_open(len(places)).solve(
            batch.in_numpy().rows(places).after(take(spent, places))
        )
        for every, new in zip(jax.tree.leaves(solved), jax.tree.leaves(found), strict=True):
            every[places] = new
    return solved


def _kernel(plan: Plan, batch: Batch, members: int) -> Any:
    return plan.repays_a_kernel(members) and kernel_for(plan.loop, plan.kernel, batch, plan.insists)


def _sighted(plan: Plan, inputs: Inputs, members: int) -> Sighted:
    is_eager = plan.way is Way.BATCH or isinstance(plan.engine, Host)
    return Sighted(is_eager, bool(_kernel(plan, Batch.of_one(inputs), members)), plan.hands_on)


def _check_budget(loop: Loop, inputs: Inputs) -> None:
    objective, solver = loop.sizing(inputs), combine(inputs.rates, loop.solver_static)
    least = loop.opening(objective, solver) + solver.evals(objective, None) + loop.reserve(objective)
    if is_traced(least):
        return
    if least > MOST_EVALS:
        raise ValueError(f"One step takes {least} evaluations, more than a run can count. {MEMORY_ADVICE}")
    if not is_traced(inputs.max_evals) and inputs.max_evals < least:
        raise SmallBudget(int(inputs.max_evals), int(least))
