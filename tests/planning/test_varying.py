"""How coefficients that vary everywhere are given, refused, foreseen and resumed."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import parfrac as pf

pytestmark = pytest.mark.filterwarnings("ignore:the cell Peclet")


def plane(y=None, **x):
    axes = [
        pf.Axis((1, 2), 6, 1.5, **{"d_left": 0.1} | x),
        pf.Axis((-1, 1), 5, 1.8, **y or {"riesz": 0.1}),
    ]
    return pf.Problem(axes, "x * (1 - y^2)")


def field(problem, **options):
    return pf.solve(problem, end=0.1, steps=2, estimate=False, **options).gather()


def test_every_way_to_give_a_coefficient_means_the_same(here):
    x, y = np.meshgrid(np.linspace(1, 2, 7), np.linspace(-1, 1, 6), indexing="ij")
    np.save("d.npy", (x + y / 2).T)
    ways = [
        lambda x, y: x + y / 2,
        lambda y, t, x: x + y / 2,
        lambda a, b: a + b / 2,
        x + y / 2,
        (x + y / 2).tolist(),
        {"file": "d.npy", "axes": "yx"},
    ]
    for form in ("pointwise", "flux"):
        wanted = field(plane(d_left="x + y/2", form=form))
        for given in ways:
            problem = pickle.loads(pickle.dumps(plane(d_left=given, form=form)))
            assert np.abs(field(problem) - wanted).max() < 1e-12


def test_a_formula_in_one_coordinate_means_that_one():
    """On y's own range, the formula in x would be negative."""
    by_x = field(plane({"riesz": "x + 0*x*y"}))
    assert np.abs(field(plane({"riesz": "x"})) - by_x).max() < 1e-12
    for text, call in (("2 + y", lambda x, y: 2 + y), ("1 + t", lambda x, t: 1 + t)):
        assert np.abs(field(plane(d_left=call)) - field(plane(d_left=text))).max() < 1e-12


def test_a_callable_of_one_argument_gets_the_axis_own_coordinate():
    def line(given):
        return pf.Problem(pf.Axis((1, 5), 6, 1.5, d_left=given), "(x - 1) * (5 - x)")

    for call in (lambda x: 2 + x, lambda y: 2 + y, lambda z: 2 + z, lambda depth: 2 + depth):
        assert np.array_equal(field(line(call)), field(line("2 + x")))
    wanted = field(plane({"riesz": "2 + y"}))
    for call in (lambda y: 2 + y, lambda z: 2 + z):
        assert np.array_equal(field(plane({"riesz": call})), wanted)
    for call, remedy in ((lambda x: 2 + x, "x, y"), (lambda t: 2 + t, "y, t")):
        with pytest.warns(pf.ParfracWarning, match=f"y.riesz: .*`lambda {remedy}: "):
            assert np.array_equal(field(plane({"riesz": call})), wanted)


@pytest.mark.parametrize(
    ("keys", "equation", "options", "message"),
    [
        ({"d_left": "y"}, {}, {}, r"x.d_left: it is negative \(-0.6 at x = 1.16667, y = -0.6"),
        ({"d_left": "1 - x"}, {}, {}, "x.d_left: it is negative"),
        ({"d_left": "z"}, {}, {}, "no such axis"),
        ({"velocity": "y"}, {}, {"scheme": "douglas"}, 'cannot take coefficients.*use "factored"'),
        ({"velocity": "x*y", "boundary": "reflecting"}, {}, {}, 'set form = "flux"'),
        ({}, {"porosity": "x/3"}, {}, 'set form = "flux"'),
        ({}, {"porosity": 30}, {}, r"outside \(0, 1\]"),
        ({}, {"porosity": "0.3 + t"}, {}, "cannot change in time"),
    ],
)
def test_refusals(keys, equation, options, message):
    with pytest.raises(pf.InputError, match=message):
        field(replace(plane(**keys), **equation), **options)


def test_a_release_into_an_inactive_cell_is_refused():
    problem = plane({"riesz": 0.1, "form": "flux"}, form="flux")
    well = {"position": [1.6, 0.5], "rate": 1}
    with pytest.raises(pf.InputError, match="the porosity is 0 there"):
        field(replace(problem, porosity="0.3 * (y < 0)", point_sources=[well]))


def test_a_coefficient_that_turns_negative_ends_the_run():
    with pytest.raises(pf.RunError, match=r"at step 2.*x.d_left: it is negative"):
        field(plane(d_left="0.05 - t"))


@pytest.mark.parametrize("velocity", ["x", "x * y"])
def test_the_pointwise_form_is_said_not_to_conserve_mass(velocity):
    with pytest.warns(pf.ParfracWarning, match="along x.*does not conserve mass"):
        field(plane(velocity=velocity))


def test_check_tells_what_it_can_of_stability(override):
    override(keeps_varying=True)

    def told(across, end=1):
        y = {"velocity": across, "form": "flux"}
        problem = plane(y, d_left=0, velocity="x + 0*x*y", form="flux")
        return str(pf.check(problem, end=end, steps=1))

    assert "stable at any step" in told("-y")
    assert "(proved)" in told("-y")
    assert "in about 20 parts" in told("-y", end=29)
    assert "the flow converges at a rate of 2" in told("-3*y", end=0.1)
    with pytest.raises(pf.InputError, match="times as long as this flow"):
        told("-y", end=1e9)


@pytest.mark.parametrize("given", ["x + y^2", lambda x, y: x + y**2, 1 + np.eye(7, 6)], ids=type)
def test_a_run_resumes_only_in_the_same_medium(here, given):
    def run(problem, end, **options):
        return pf.solve(problem, end=end, step=0.05, estimate=False, **options).gather()

    problem, other = plane(d_left=given), plane(d_left=np.full((7, 6), 2))
    run(problem, 0.05, output="out")
    with pytest.raises(pf.InputError, match=r"x\.d_left"):
        run(other, 0.1, output="out", resume=True)
    assert np.array_equal(run(problem, 0.1, output="out", resume=True), run(problem, 0.1))


def test_the_error_is_estimated():
    problem = plane(d_left="0.1 * (x + y^2)")
    fine = replace(problem, axes=tuple(replace(axis, cells=24) for axis in problem.axes))
    assert 0 < pf.solve(fine, end=0.5, steps=8).summary["estimated_error"] < 0.05


@pytest.mark.parametrize("ends", ["absorbing", "reflecting", "periodic", {"value": "0*y"}], ids=str)
def test_dispersion_that_rises_steeply_along_a_line_is_said_to_turn_u_negative(ends):
    def run(d_left):
        x = pf.Axis((0, 1), 20, 1.3, d_left=d_left, form="flux", stencil="grunwald", boundary=ends)
        return field(pf.Problem([x, pf.Axis((0, 1), 4, 2)], "max(0, 1 - 100*(x - 0.3)^2)"))

    assert run("0.01 * exp(3*y) * (1 + x/10)").min() >= 0
    with pytest.warns(pf.ParfracWarning, match="on x vary so fast.*negative"):
        assert run("0.01 + 0.3 * (x > 0.6) * (y > 0.6)").min() < -1e-3


def test_the_check_of_signs_takes_ends_from_the_exact_solution():
    keys = {"form": "flux", "stencil": "grunwald", "boundary": {"value": "from-exact"}}
    axis = pf.Axis((0, 1), 8, 1.5, riesz="0.01 + (x > 0.5) * y", **keys)
    told = str(pf.check(pf.Problem([axis, axis], exact="1 + x*y*t"), end=0.1, steps=4))
    assert "on x vary so fast" in told


@pytest.mark.parametrize(
    ("ends", "porosity", "is_offered"),
    [("absorbing", None, True), ("absorbing", "0.3 + x/10", False), ("reflecting", None, False)],
)
def test_the_pointwise_form_is_offered_only_where_it_is_taken(ends, porosity, is_offered):
    def check(form):
        keys = {"d_left": "exp(9*x) / 100", "stencil": "grunwald", "boundary": ends}
        problem = pf.Problem(pf.Axis((0, 1), 50, 1.2, form=form, **keys), "1", porosity=porosity)
        return pf.check(problem, end=1e-4, steps=1)

    (warning,) = (told for told in check("flux").warnings if "turn u negative" in told)
    assert ("pointwise" in warning) == is_offered
    if is_offered:
        assert not check("pointwise").refusal
    else:
        with pytest.raises(pf.InputError, match='set form = "flux"'):
            check("pointwise")


def test_a_load_on_cells_is_refused_with_a_periodic_axis():
    ring = pf.Axis((0, 1), 4, 2, riesz=1, boundary="periodic", form="flux")
    problem = pf.Problem(ring, load={"values": [1, 0, 0, 0], "at": "cells"})
    with pytest.raises(pf.InputError, match="load: with a periodic axis"):
        pf.solve(problem, 1, 1)
