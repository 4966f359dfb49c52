"""The differential search: a seeded sample of it, its references, and that it rejects planted wrong answers."""

import itertools
import warnings
from dataclasses import replace

import numpy as np
import pytest

import gpulev
from bench.search import catalogue, panels
from bench.search.__main__ import main
from bench.search.judge import judge_scores, judge_solution, judge_x
from bench.search.problems import Problem, draw_problem
from bench.search.reference import Reference
from bench.search.structures import one_hot

# JAX and PyTorch take seconds to compile or to import, and a panel takes half a second.
SAMPLE_SIZES = {name: round(5 * check.share) for name, check in catalogue.CHECKS.items()} | {"panel": 3}
del SAMPLE_SIZES["jax"], SAMPLE_SIZES["torch"]


def seeds_of(name, count):
    return list(itertools.islice((seed for seed in itertools.count() if catalogue.check_of(seed) == name), count))


def verdicts_of(name, count):
    return [catalogue.run_seed(seed).verdict for seed in seeds_of(name, count)]


def names_of(faults):
    return {fault.split(":")[0] for fault in faults}


@pytest.mark.parametrize("name", SAMPLE_SIZES)
def test_sample_has_no_wrong_result(name):
    pytest.importorskip(catalogue.CHECKS[name].package)
    outcomes = [catalogue.run_seed(seed) for seed in seeds_of(name, SAMPLE_SIZES[name])]
    assert [str(outcome) for outcome in outcomes if outcome.verdict in (catalogue.WRONG, catalogue.BROKEN)] == []
    assert sum(outcome.verdict == catalogue.RIGHT for outcome in outcomes) >= 0.8 * len(outcomes)


def test_a_seed_reproduces_its_problem():
    first, again, other = (draw_problem(np.random.default_rng(seed), (20, 5)) for seed in (1, 1, 2))
    assert np.array_equal(first.a, again.a) and np.array_equal(first.b, again.b)
    assert not np.array_equal(first.a, other.a)


@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_judge_accepts_exact_solutions_and_rejects_nearly_all_that_are_a_percent_off(shape):
    mpmath = pytest.importorskip("mpmath")
    rejected = []
    for seed in range(60):
        reference = Reference(draw_problem(np.random.default_rng(seed), shape))
        if reference.lowest_rank < min(reference.m.shape):
            continue
        with mpmath.workdps(150):
            m, c = mpmath.matrix(reference.m.tolist()), mpmath.matrix(reference.c.tolist())
            exact = (m.H * m) ** -1 * m.H * c if m.rows >= m.cols else m.H * (m * m.H) ** -1 * c
        x = np.array(exact.tolist(), reference.m.dtype).astype(reference.problem.a.dtype)
        assert list(judge_x(reference, x)) == [], seed
        rejected.append(bool(list(judge_x(reference, 1.01 * x))))
    assert len(rejected) > 30
    assert np.mean(rejected) > 0.85


def test_judge_rejects_a_solution_that_is_not_the_shortest():
    reference = Reference(Problem(np.array([[1, 1e-20, 1]]), np.array([2.0])))
    assert names_of(judge_x(reference, np.array([1, 1e-20, 1]))) == set()
    assert names_of(judge_x(reference, np.array([1, 7401.0, 1]))) == {"x"}


def test_judge_accepts_either_rank_at_the_cutoff_but_no_long_or_poor_solution():
    rng = np.random.default_rng(0)
    left, right = np.linalg.qr(rng.standard_normal((30, 4)))[0], np.linalg.qr(rng.standard_normal((4, 4)))[0]
    a = (left * [1, 0.5, 32 * np.finfo(float).eps, 0]) @ right
    b = left[:, :2].sum(axis=1)
    reference = Reference(Problem(a, b))
    assert (reference.lowest_rank, reference.highest_rank) == (2, 3)

    for rcond in 1e-13, 1e-15:
        assert names_of(judge_x(reference, np.linalg.lstsq(a, b, rcond)[0])) == set()
    x = np.linalg.lstsq(a, b, 1e-13)[0]
    assert names_of(judge_x(reference, x + 100 * right[3])) == {"norm of x"}
    assert names_of(judge_x(reference, x + 1e-9 * right[0])) == {"residual"}


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_judge_rejects_false_figures_and_scores(dtype):
    rng = np.random.default_rng(0)
    problem = Problem(rng.standard_normal((40, 5)).astype(dtype), rng.standard_normal(40).astype(dtype))
    reference, solution = Reference(problem), gpulev.lstsq(problem.a, problem.b)
    off = 1 + 1e4 * reference.eps

    def faults(**changes):
        return names_of(judge_solution(reference, replace(solution, **changes)))

    assert faults() == set()
    assert faults(rank=4) == {"rank"}
    assert faults(residual_norm=solution.residual_norm * off) == {"reported residual"}
    assert faults(x=solution.x * off) >= {"x", "fit", "reported backward error"}
    assert faults(x=solution.x * np.nan) == {"x"}
    assert faults(x=solution.x.astype("complex64")) == {"type of x"}

    scores = gpulev.leverage_scores(problem.a)
    assert names_of(judge_scores(reference, scores)) == set()
    assert names_of(judge_scores(reference, scores[::-1])) == {"scores"}
    assert "sum of scores" in names_of(judge_scores(reference, 0.8 * scores))


def test_projection_of_a_panel_agrees_with_explicit_dummies():
    rng = np.random.default_rng(0)
    cells = np.indices((6, 5, 4)).reshape(3, -1)
    factors = [10 * one + other for one, other in itertools.combinations(cells, 2)]
    roots, columns = rng.uniform(0.5, 2, 120), rng.standard_normal((120, 2))
    dummies = roots[:, None] * np.hstack([one_hot(factor) for factor in factors])
    rank, residualise = panels.projection(factors, roots)
    assert rank == 120 - 5 * 4 * 3
    np.testing.assert_allclose(
        residualise(columns), columns - dummies @ np.linalg.lstsq(dummies, columns)[0], atol=1e-12
    )


def plant(monkeypatch, function, field):
    """Make one field of a function's results 5% too large."""
    original = getattr(gpulev, function)

    def planted(*arguments, **options):
        result = original(*arguments, **options)
        vars(result)[field] = 1.05 * getattr(result, field)
        return result

    monkeypatch.setattr(gpulev, function, planted)


@pytest.mark.parametrize(
    ("name", "function", "field"),
    [
        ("precisions", "lstsq", "x"),
        ("batched", "lstsq", "x"),
        ("ridge_path", "ridge_path", "x"),
        ("ridge_path", "ridge_path", "loo_error"),
        ("hc3", "regress", "loo_residuals"),
        ("hc3", "regress", "standard_errors"),
        ("cr3", "regress", "standard_errors"),
        ("absorb", "regress", "x"),
        ("absorb", "regress", "standard_errors"),
    ],
)
def test_checks_find_a_planted_error(monkeypatch, name, function, field):
    """Not in every problem: an exact fit has no residuals to scale, and some designs have no estimable coefficient."""
    plant(monkeypatch, function, field)
    assert verdicts_of(name, 12).count(catalogue.WRONG) >= 4


def test_only_a_convergence_warning_excuses_a_wrong_result(monkeypatch):
    plant(monkeypatch, "lstsq", "x")
    planted = gpulev.lstsq

    def verdicts_with(category):
        def warning(*arguments, **options):
            warnings.warn("planted", category, stacklevel=1)
            return planted(*arguments, **options)

        monkeypatch.setattr(gpulev, "lstsq", warning)
        return set(verdicts_of("routes", 6))

    assert catalogue.WRONG in verdicts_with(RuntimeWarning)
    assert verdicts_with(gpulev.ConvergenceWarning) - {catalogue.FLAGGED} == {catalogue.NEEDLESSLY_FLAGGED}


def test_command_prints_the_seed_of_an_exception_and_fails(monkeypatch, capsys):
    arguments = ["2", "--only", "routes"]
    assert main(arguments) == 0

    def refuse(*arguments, **options):
        raise ValueError("planted")

    monkeypatch.setattr(gpulev, "lstsq", refuse)
    assert main(arguments) == 1
    assert f"seed {seeds_of('routes', 1)[0]} wrong: routes" in capsys.readouterr().out


# Each of these was once wrong, for a cause of its own.
PAST_FINDINGS = [
    937,
    965,
    2201,
    3852,
    3962,
    5637,
    8041,
    8755,
    9690,
    10555,
    10879,
    16082,
    16200,
    18293,
    203380,
    211542,
    213053,
    217563,
    217674,
    221059,
    229194,
    229826,
    235973,
    237019,
    237351,
    316043,
    317474,
    318227,
    # From the rungs of the sparse ladder
    3129,
    17545,
    30526,
    31133,
    118010,
]


@pytest.mark.parametrize("seed", PAST_FINDINGS)
def test_past_findings_are_right_or_flagged(seed):
    (found,) = catalogue.run_seeds([seed])
    assert found.verdict not in (catalogue.WRONG, catalogue.BROKEN), str(found)
