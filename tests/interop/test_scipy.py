import jax
import numpy as np
import pytest
from scipy import optimize

import jaxfr

BOX = [(-3, 3), (-3, 3)]


def fun(x, centre=0.7):
    assert type(x) is np.ndarray and x.dtype == np.float64
    return np.sum((x - centre) ** 2 + 1 - np.cos(7 * (x - centre)))


def jac(x, centre=0.7):
    return 2 * (x - centre) + 7 * np.sin(7 * (x - centre))


def solve(fun=fun, bounds=BOX, **options):
    return optimize.minimize(fun, [-2.0, 2.5], method=jaxfr.scipy.method, bounds=bounds, **options)


@pytest.mark.parametrize("form", ["function", True, None])
def test_each_form_of_jac_in_float64_with_x64_off(form):
    seen = []

    def counted(x, centre):
        seen.append(x)
        return (fun(x, centre), jac(x, centre)) if form is True else fun(x, centre)

    with jax.enable_x64(False):
        result = solve(counted, [(-3, 3), (1.3, 3)], jac=jac if form == "function" else form, args=(1.25,))
        assert jax.numpy.ones(1).dtype == np.float32
    assert isinstance(result, optimize.OptimizeResult) and result.success
    assert (
        result.x.dtype == np.float64 and result.x[1] == 1.3 and result.x[0] == pytest.approx(1.25, abs=1e-7)
    )
    assert np.all((np.array(seen) >= [-3, 1.3]) & (np.array(seen) <= 3))
    assert result.nfev == len(seen) or (form is True and result.nfev >= len(seen))  # SciPy memoises that form


@pytest.mark.parametrize("bounds", [None, optimize.Bounds(-3, 3), [(None, 3), (0, None)], np.array(BOX)])
def test_each_form_of_bounds(bounds):
    np.testing.assert_allclose(solve(bounds=bounds, jac=jac).x, 0.7, atol=1e-7)


def test_callbacks():
    points, results = [], []

    def modern(intermediate_result):
        results.append(intermediate_result)
        if len(results) == 3:
            raise StopIteration

    stopped = solve(jac=jac, callback=modern)
    assert not stopped.success and stopped.nit == 3 and results[-1].fun == stopped.fun
    assert solve(jac=jac, callback=points.append, options={"maxiter": 5}).status == jaxfr.Status.MAX_ITER
    assert np.shape(points) == (5, 2)


def test_options_and_tol():
    assert solve(jac=jac, options={"maxfun": 50}).nfev <= 50
    quartic = {"fun": lambda x: np.sum(x**4), "jac": lambda x: 4 * x**3}
    assert solve(**quartic, tol=0.1).nfev < solve(**quartic).nfev
    with pytest.warns(optimize.OptimizeWarning, match="colour"):
        solve(jac=jac, options={"colour": 1, "max_evals": 50})


def test_a_small_budget_is_spent_on_a_method_for_values():
    calls = []

    def valley(x):
        calls.append(x)
        return (x[0] - 1) ** 2 + 30 * (x[0] - x[1]) ** 2

    result = solve(valley, options={"maxfun": 50, "maxiter": 20})
    assert result.nfev == len(calls) == 50 and result.fun < 1e-4 and np.isfinite(result.jac).all()
    tiny = solve(valley, options={"maxfun": 3})
    assert tiny.nfev == 3 and np.isnan(tiny.jac).all()


def test_an_exception_arrives_as_itself(capfd):
    error = KeyError("the model broke")

    def broken(x):
        raise error

    with pytest.raises(KeyError) as caught:
        solve(broken)
    assert caught.value is error and capfd.readouterr().err == ""
    assert solve().success


def test_a_wrapped_function_takes_pytrees_args_and_vmap():
    objective = jaxfr.scipy.from_numpy(lambda p, centre: fun(p["w"], centre))
    centres = np.array([0.2, -1.0])
    result = jax.vmap(lambda c: jaxfr.minimize(objective, {"w": [-3]}, 3, args=(c,)))(centres)
    np.testing.assert_allclose(result.x["w"][:, 0], centres, atol=1e-6)
    assert not result.njev.any()
