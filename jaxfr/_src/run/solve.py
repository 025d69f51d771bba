"""Running a problem that has been read and checked: which solver, on which engine."""

import dataclasses
from typing import Any, cast

import jax

from jaxfr._src.calling.failures import holding_failures
from jaxfr._src.engine.device import device_of
from jaxfr._src.implicit.active import Active
from jaxfr._src.io.result import Result
from jaxfr._src.run.batch import all_shared
from jaxfr._src.run.cores import on_every_core, repays_a_kernel
from jaxfr._src.run.eager import Opened, closed, opened
from jaxfr._src.run.engines import Host, for_host, runs_on_host, solve_batch, with_kernel
from jaxfr._src.run.finish import in_jax, with_derivatives
from jaxfr._src.run.kernel import kernel_for
from jaxfr._src.run.loop import MOST_EVALS, Ending, Inputs, Loop
from jaxfr._src.run.processes import on_every_device
from jaxfr._src.run.program import MEMORY_ADVICE, check_batch, program_for
from jaxfr._src.run.scout import Sighted, announce
from jaxfr._src.run.slices import Watch, run_in_slices
from jaxfr._src.run.traced import traced_solve
from jaxfr._src.search.periods import worth_a_look
from jaxfr._src.settings import SmallBudget, is_rate
from jaxfr._src.solver import trait
from jaxfr._src.trees import combine, is_staged, is_traced, partition


def solve(loop: Loop, inputs: Inputs, watch: Watch, engine: str) -> Result:
    staged, solver = is_staged(), combine(inputs.rates, loop.solver_static)
    traced = staged or is_traced(inputs)
    if traced and watch.asked_for():
        raise ValueError(
            f"{' and '.join(watch.asked_for())} cannot be used under jit, vmap, grad or scan, where the "
            "run is traced. Call minimize outside the transformation."
        )
    seen = opened(inputs) if traced and not staged and engine != "xla" else None
    if seen:
        check_batch(loop, seen.tree, seen.members)
    on_host = runs_on_host(engine, loop, solver, seen.members if seen else None if traced else 1)

    objective = dataclasses.replace(loop.sizing(inputs), plain=on_host and not traced)
    solver = trait(solver, "suited_to")(objective)
    rates, solver_static = partition(solver, is_rate)
    finds_periods = not is_traced(inputs.max_evals) and worth_a_look(objective)
    loop = dataclasses.replace(loop, solver_static=solver_static, finds_periods=finds_periods)
    inputs = inputs._replace(rates=rates)
    _check_budget(
        loop.opening(objective, solver) + solver.evals(objective, None) + loop.reserve(objective),
        inputs.max_evals,
    )

    loop = with_kernel(engine, loop, inputs, solver, watch.asked_for())
    in_kernel = seen is not None and repays_a_kernel(loop, seen.members)
    announce(lambda members: Sighted(on_host or in_kernel, _has_kernel(loop, inputs, members), loop.hands_on))

    if not traced and not (loop.insists and loop.in_kernel):
        return in_jax(_solve_one(loop, inputs, watch, engine, on_host)[0])
    if not on_host and not in_kernel:
        if loop.in_kernel is None or loop.hands_on:
            program_for(loop).check_memory(inputs)
        return traced_solve(loop)(inputs)
    seen = cast(Opened, opened(inputs))  # again, since the solver's numbers may be others now
    if not seen.sizes:
        return with_derivatives(
            loop, inputs, *jax.device_put(_solve_one(loop, seen.tree, watch, engine, True))
        )
    device = device_of(seen.tree)
    with holding_failures(loop.model.on_host) as raise_failure:
        rows = (on_every_core if in_kernel else solve_batch)(loop, seen)
        raise_failure()
    return with_derivatives(loop, inputs, *closed(rows, seen.sizes, inputs, device))


def _has_kernel(loop: Loop, inputs: Inputs, members: int) -> bool:
    return repays_a_kernel(loop, members) and kernel_for(loop, all_shared(inputs), inputs) is not None


def _solve_one(
    loop: Loop, inputs: Inputs, watch: Watch, engine: str, on_host: bool
) -> tuple[Result, Ending, Active | None]:
    inputs = for_host(inputs) if on_host else on_every_device(loop.mesh, inputs)
    runner = Host(loop, inputs, hands_over=engine == "auto") if on_host else program_for(loop)
    runner.check_memory(inputs)
    with holding_failures(loop.model.on_host) as raise_failure:
        ending = run_in_slices(runner, inputs, watch, raise_failure)
        result, active = runner.finish(inputs, ending)
        if loop.model.on_host:
            jax.block_until_ready(result)
            raise_failure()
    return result, ending, active


def _check_budget(least: Any, max_evals: Any) -> None:
    if is_traced(least):
        return
    if least > MOST_EVALS:
        raise ValueError(f"One step takes {least} evaluations, more than a run can count. {MEMORY_ADVICE}")
    if not is_traced(max_evals) and max_evals < least:
        raise SmallBudget(int(max_evals), int(least))
