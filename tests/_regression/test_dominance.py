"""Rows and clusters whose leverage is 1 or nearly so, against refits in 120 digits."""

import decimal
import pickle
import warnings

import numpy as np
import pytest
import scipy.sparse

import gpulev

from ..storages import Source

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

n, RNG = 40, np.random.default_rng(0)
X, Y = RNG.standard_normal((n, 3)), RNG.standard_normal(n)
WEIGHTS, CLUSTERS, YEARS = RNG.uniform(0.5, 2, n), np.arange(n) // 5, np.arange(n) % 5
MEASURES = ["loo_residuals", "studentized_residuals", "cooks_distance", "dfbeta"]
ROBUST = ["HC0", "HC1", "HC2", "HC3", "CR1", "CR2", "CR3"]


def one_hot(labels):
    return (labels[:, None] == np.unique(labels)).astype(float)


def regress(x, y, kind, **options):
    return gpulev.regress(x, y, covariance=kind, clusters=CLUSTERS if kind.startswith("CR") else None, **options)


def digits(values):
    return np.vectorize(decimal.Decimal, otypes=[object])(np.asarray(values, float))


def solved(matrix, right):
    """By Gauss-Jordan elimination, for a positive definite matrix."""
    both = np.column_stack([matrix, right])
    for j in range(len(matrix)):
        pivot_row = both[j] / both[j, j]
        both = both - np.outer(both[:, j], pivot_row)
        both[j] = pivot_row
    return both[:, len(matrix) :]


def inverse_root(matrix):
    """By the iteration of Denman and Beavers."""
    identity = digits(np.eye(len(matrix)))
    root, inverse = matrix, identity
    for _ in range(90):
        root, inverse = (root + solved(inverse, identity)) / 2, (inverse + solved(root, identity)) / 2
    return inverse


def by_definition(design, y, weights, clustered=True):
    """Standard errors and influence measures of a real design of full rank."""
    with decimal.localcontext(prec=120):
        roots = np.sqrt(digits(weights))
        a, b, rank = roots[:, None] * digits(design), roots * digits(y), design.shape[1]
        gram, cross = a.T @ a, a.T @ b

        def without(rows):
            return solved(gram - a[rows].T @ a[rows], cross - a[rows].T @ b[rows])[:, 0]

        def errors(terms):
            return np.sqrt((np.array(terms) ** 2).sum(axis=0))

        x, pseudoinverse = solved(gram, cross)[:, 0], solved(gram, a.T)
        e, hat = b - a @ x, a @ pseudoinverse
        refits = np.array([without([i]) for i in range(n)])
        misses = b[:, None] - a @ refits.T
        others = (misses**2).sum(axis=0) - misses.diagonal() ** 2
        left = 1 - hat.diagonal()
        found = {
            "x": x,
            "classical": errors(pseudoinverse.T) * (e @ e / (n - rank)).sqrt(),
            "HC0": errors((pseudoinverse * e).T),
            "HC2": errors((pseudoinverse * e / np.sqrt(left)).T),
            "HC3": errors(x - refits),
            "loo_residuals": misses.diagonal() / roots,
            "studentized_residuals": e / np.sqrt(left * others / (n - rank - 1)),
            "cooks_distance": ((a @ (x - refits).T) ** 2).sum(axis=0) / (rank * (e @ e) / (n - rank)),
            "dfbeta": x - refits,
        }
        if clustered:
            clusters = [np.flatnonzero(inside) for inside in one_hot(CLUSTERS).T]
            blocks = [digits(np.eye(len(rows))) - hat[np.ix_(rows, rows)] for rows in clusters]
            pairs = zip(clusters, blocks, strict=True)
            found["CR2"] = errors([pseudoinverse[:, rows] @ inverse_root(block) @ e[rows] for rows, block in pairs])
            found["CR3"] = errors([x - without(rows) for rows in clusters]) * (decimal.Decimal(7) / 8).sqrt()
    return {name: values.astype(float) for name, values in found.items()}


def assert_matches(fit_by, expected, tolerance, kinds=("HC2", "CR2", "CR3", "HC3"), host=np.asarray):
    for kind in kinds:
        fit = fit_by(kind)
        count = len(fit.names)
        np.testing.assert_allclose(host(fit.standard_errors), expected[kind][:count], rtol=tolerance, err_msg=kind)
    for name in MEASURES:
        reference = expected[name][:, :count] if name == "dfbeta" else expected[name]
        floor = np.median(abs(reference), axis=0)  # a value may be near zero by chance
        assert (abs(host(getattr(fit, name)) - reference) <= tolerance * (abs(reference) + floor)).all(), name


def spoiled(entries=(), targets=(), weights=(), dtype=float):
    x, y, w = X.copy(), Y.copy(), WEIGHTS.copy()
    for array, changes in ((x, entries), (y, targets), (w, weights)):
        for place, value in dict(changes).items():
            array[place] = value
    return x.astype(dtype), y.astype(dtype), w.astype(dtype)


OUTLIERS = {
    "3200": spoiled({(7, 1): 3200}),
    "9999999": spoiled({(7, 1): 9999999}),
    "1e12": spoiled({(7, 1): -1e12}),
    "1e20": spoiled({(0, 0): 1e20}),
    "two columns": spoiled({(7, 1): 1e20, (21, 2): 9999999}),
    "one cluster": spoiled({(7, 1): 1e20, (8, 0): -1e12, (9, 2): 1e4}),
    "one column": spoiled({(7, 1): 1e20, (21, 1): 9999999}),
    "one row": spoiled({(7, 1): 9999999, (7, 2): 9999999}),
    "y too": spoiled({(7, 1): 1e20}, {7: 1e20}),
    "y elsewhere": spoiled({(7, 1): 9999999}, {30: 1e12}),
    "weight": spoiled(weights={7: 1e14}),
    "float32": spoiled({(7, 1): 3200}, dtype=np.float32),
    "float32 y too": spoiled({(7, 1): 9999999}, {7: 9999999}, dtype=np.float32),
    "float32 1e15": spoiled({(7, 1): 1e15, (21, 0): 300}, dtype=np.float32),
}


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("case", OUTLIERS)
def test_outliers_are_left_out_as_by_refitting(case, intercept):
    x, y, weights = OUTLIERS[case]
    expected = by_definition(np.c_[np.ones(n), x] if intercept else x, y, weights)
    tolerance = 2e-4 if x.dtype == np.float32 else 1e-6
    kinds = ("classical", "HC2", "CR2", "CR3", "HC3")
    assert_matches(lambda kind: regress(x, y, kind, weights=weights, intercept=intercept), expected, tolerance, kinds)


@pytest.mark.parametrize("store", ["compiled", "cupy", "jax", "sparse", "stored", "dask", "cuda"])
def test_outliers_on_every_backend_and_storage(backend_named, store):
    library = {"cuda": "cupy"}.get(store, store) if store in ("compiled", "cupy", "jax", "cuda") else "numpy"
    backend, (x, y, weights) = backend_named(library), OUTLIERS["two columns"]
    stores = {"sparse": scipy.sparse.csr_array, "stored": Source, "cuda": np.asarray}
    given = (
        pytest.importorskip("dask.array").from_array(x, 15) if store == "dask" else stores.get(store, backend.array)(x)
    )
    options = {"weights": weights, "intercept": True, "device": "cuda" if store == "cuda" else None}
    expected, host = by_definition(np.c_[np.ones(n), x], y, weights), np.asarray if store == "cuda" else backend.host
    assert_matches(lambda kind: regress(given, y, kind, **options), expected, 1e-8, ("CR2", "HC3"), host)


@pytest.mark.parametrize("case", ["3200", "two columns"])
def test_complex_outliers(case):
    """Turning the rows and the columns of a real problem by phases turns its results likewise."""
    x, y, weights = OUTLIERS[case]
    rows, columns = np.exp(1j * np.arange(n)), np.exp(1j * np.array([0.3, 1.0, 2.5]))
    expected = by_definition(x, y, weights)
    expected["dfbeta"] = expected["dfbeta"] / columns
    for name in ("loo_residuals", "studentized_residuals"):
        expected[name] = expected[name] * rows
    assert_matches(lambda kind: regress(rows[:, None] * x * columns, rows * y, kind, weights=weights), expected, 1e-8)


@pytest.mark.parametrize("case", ["3200", "9999999", "y elsewhere", "weight"])
@pytest.mark.parametrize("absorb", [[YEARS], [CLUSTERS, YEARS]], ids=len)
def test_outliers_beside_absorbed_factors(case, absorb):
    x, y, weights = OUTLIERS[case]
    design = np.hstack([x, one_hot(absorb[0]), *(one_hot(factor)[:, 1:] for factor in absorb[1:])])
    expected = by_definition(design, y, weights, clustered=len(absorb) == 1)
    kinds = ("HC2", "CR2", "CR3", "HC3") if len(absorb) == 1 else ("HC2", "HC3")
    tolerance = 1e-3 if case == "y elsewhere" else 1e-5  # absorbing rounds all of a column at the size of its outlier
    assert_matches(lambda kind: regress(x, y, kind, weights=weights, absorb=absorb), expected, tolerance, kinds)


def test_an_outlier_that_absorbing_cannot_resolve_is_reported():
    x, y, _ = spoiled({(7, 1): 1e20})
    with pytest.warns(UserWarning, match=r"determines: x1 \(row 7\)\."):
        assert np.isnan(regress(x, y, "HC3", absorb=YEARS).loo_residuals[7])


def test_only_rows_that_lower_the_rank_have_nan_and_few_are_refitted(monkeypatch):
    refits, refit = [], gpulev._regression.host.host_fit.fit
    monkeypatch.setattr("gpulev._regression.host.host_fit.fit", lambda *a, **k: refits.append(1) or refit(*a, **k))
    x, y, _ = spoiled({(21, 1): 1e20})
    found = gpulev.regress(np.c_[x, np.eye(n, 10)], y, intercept=True).loo_residuals
    assert np.isnan(found[:10]).all()
    assert len(refits) == 1
    np.testing.assert_allclose(found[10:], gpulev.regress(x[10:], y[10:], intercept=True).loo_residuals, rtol=1e-9)


def shortest(x, free, y):
    """The least-squares coefficients of x of smallest norm, beside `free` columns that do not count in it."""
    both = np.c_[x, y]
    both = both - free @ np.linalg.lstsq(free, both)[0]
    slopes = np.linalg.lstsq(both[:, :-1], both[:, -1], rcond=1e-10)[0]
    return slopes, np.linalg.lstsq(free, y - x @ slopes)[0]


TREATED = {
    "dummy": np.c_[CLUSTERS == 2],
    "two dummies": np.c_[CLUSTERS == 2, 50 * (CLUSTERS == 2) * X[:, 0]],
    "equal elsewhere": np.c_[100 * (X[:, 0] + 3) + (CLUSTERS == 2) * YEARS],
    "late years": np.c_[(CLUSTERS == 2) & (YEARS > 2)],
}


@pytest.mark.parametrize(
    ("case", "free"),
    [(case, free) for case in TREATED for free in ("nothing", "intercept", "years")]
    + [("late years", "clusters"), ("late years", "both"), ("equal elsewhere", "both")],
)
def test_cr3_is_the_jackknife_of_minimum_norm_refits(case, free):
    x, roots = np.c_[X + 3, TREATED[case]], np.sqrt(WEIGHTS)[:, None]
    absorb = {"years": [YEARS], "clusters": [CLUSTERS], "both": [CLUSTERS, YEARS]}.get(free)
    others = np.hstack([one_hot(factor) for factor in absorb]) if absorb else np.ones((n, int(free == "intercept")))

    def refit(kept):
        slopes, effects = shortest((roots * x)[kept], (roots * others)[kept], (roots[:, 0] * Y)[kept])
        return np.r_[effects, slopes] if free == "intercept" else slopes

    changes = np.array([refit(CLUSTERS >= 0) - refit(cluster != CLUSTERS) for cluster in range(8)])
    with pytest.warns(UserWarning, match=r"x3 \(the cluster of row 10\)"):
        fit = regress(x, Y, "CR3", weights=WEIGHTS, intercept=free == "intercept", absorb=absorb)
    np.testing.assert_allclose(fit.covariance, changes.T @ changes * 7 / 8, rtol=1e-7, atol=1e-12)


def marked(fit):
    return [line.split()[0] for line in str(fit).splitlines() if line.endswith("!")]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("options", [{"intercept": True}, {"absorb": [CLUSTERS, YEARS]}], ids=["intercept", "absorb"])
@pytest.mark.parametrize("kind", ROBUST)
def test_a_coefficient_that_one_row_or_cluster_determines_is_named_and_marked(kind, options, dtype):
    alone = TREATED["late years"] if kind.startswith("CR") else np.arange(n) == 13
    cause = "the cluster of row 10" if kind.startswith("CR") else "row 13"
    with pytest.warns(UserWarning, match=rf"{kind} .* alone determines: x3 \({cause}\)\.") as caught:
        fit = regress(np.c_[X + 5, alone].astype(dtype), Y.astype(dtype), kind, **options)
    assert [(warning.category, warning.filename) for warning in caught] == [(UserWarning, __file__)]
    assert fit.converged
    assert marked(fit) == marked(pickle.loads(pickle.dumps(fit))) == ["x3"]


def test_nearly_dependent_columns_take_no_part_in_the_dummy_of_a_cluster():
    x = np.c_[X[:, 0], 1e4 * (X[:, 0] + 1e-8 * X[:, 1]), X[:, 2], CLUSTERS == 2]
    with pytest.warns(UserWarning, match="x3"):
        fit = regress(x, Y, "CR3")
    # The same span from well-conditioned columns, in which the last two coefficients are the same.
    with pytest.warns(UserWarning, match="x3"):
        plain = regress(np.c_[X, CLUSTERS == 2], Y, "CR3")
    assert marked(fit) == ["x3"]
    np.testing.assert_allclose(fit.standard_errors[2:], plain.standard_errors[2:], rtol=1e-5)


def test_a_reference_level_of_one_row_determines_the_intercept_and_the_other_levels():
    levels = np.r_[0, 1 + YEARS[1:] % 2]
    with pytest.warns(UserWarning, match="row 0"):
        assert marked(regress(np.c_[X + 5, one_hot(levels)[:, 1:]], Y, "HC3", intercept=True)) == [
            "intercept",
            "x3",
            "x4",
        ]


@pytest.mark.parametrize("kind", ["HC0", "HC1", "CR1"])
def test_errors_that_ignore_the_leverage_of_an_outlier_are_marked(kind):
    x, y, weights = OUTLIERS["9999999"]
    with pytest.warns(UserWarning, match="x1"):
        fit = regress(x, y, kind, weights=weights)
    assert marked(fit) == ["x1"]
    if kind == "HC0":
        np.testing.assert_allclose(fit.standard_errors, by_definition(x, y, weights, False)["HC0"], rtol=1e-9)


@pytest.mark.parametrize("kind", ["classical", *ROBUST])
def test_singletons_and_dependent_columns_mark_nothing(kind):
    levels = np.where(np.arange(n) < 4, 5 + np.arange(n), YEARS)
    assert not marked(regress(np.c_[X, X[:, 0]], Y, kind, absorb=levels))
    assert not marked(regress(np.c_[X, one_hot(levels)], Y, kind, intercept=True))


@pytest.mark.parametrize("treated", [1, 2])
def test_cr1_among_a_few_large_clusters(treated):
    rng, clusters = np.random.default_rng(1), np.arange(3000) // 500
    x, y = np.c_[rng.standard_normal((3000, 9)), clusters < treated], rng.standard_normal(3000)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        assert marked(gpulev.regress(x, y, clusters=clusters)) == (["x9"] if treated == 1 else [])


def test_the_warning_stays_short():
    y = np.random.default_rng(2).standard_normal(400)
    with pytest.warns(UserWarning, match="and 195 more") as caught:
        fit = gpulev.regress(scipy.sparse.eye_array(400, 200).tocsr(), y, intercept=True, covariance="HC1")
    assert len(str(caught[0].message)) < 400
    assert marked(fit) == [f"x{j}" for j in range(200)]


def test_leverage_of_dependent_columns_in_very_different_units():
    """The minimum-norm whitener of these columns does not span their range to any accuracy."""
    x = np.c_[X[:, 0], X[:, 0] + 1e-3 * X[:, 1], X[:, 2], X[:, 0] + 1e-3 * X[:, 2]].astype(np.float32)
    expected = (np.linalg.qr(x[:, :3].astype(float))[0] ** 2).sum(axis=1)
    fit = gpulev.regress(x * np.float32([2**20, 2**-40, 2**20, 2**20]), Y.astype(np.float32))
    assert fit.rank == 3
    np.testing.assert_allclose(fit.leverage, expected, atol=2e-3)


@pytest.mark.parametrize("covariance", ["classical", "HC3"])
def test_a_small_part_in_a_dependency_counts_where_only_other_columns_are_ill_conditioned(covariance):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((200, 5))
    x[:, 1] = x[:, 0] + 2e-3 * x[:, 1]
    x[:, 4] = x[:, 3] + 2e-3 * x[:, 2]
    y = x.sum(axis=1) + rng.standard_normal(200)
    for design in x.astype("f4"), scipy.sparse.csr_array(x.astype("f4")):
        fit = gpulev.regress(design, y.astype("f4"), intercept=False, covariance=covariance)
        assert np.isfinite(fit.standard_errors).tolist() == [True, True, False, False, False]
