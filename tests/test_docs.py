"""The examples in the docstrings, the manual and examples/ run, and the manual's links lead somewhere."""

import doctest
import importlib
import re

import numpy as np
import pytest

from .conftest import HAS_GPU
from .processes import ROOT, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [
    f"gpulev._api.{path.stem}" for path in sorted((ROOT / "gpulev" / "_api").glob("*.py")) if ">>>" in path.read_text()
]


@pytest.mark.parametrize(
    "name", [*MODULES, "gpulev.sklearn._regressors", "gpulev.sklearn._ridge_cv", "gpulev.sklearn._selector"]
)
def test_docstrings(name):
    failed, attempted = doctest.testmod(pytest.importorskip(name))
    assert attempted > failed == 0


@pytest.mark.parametrize("page", [page for page in PAGES if ">>>" in page.read_text()], ids=lambda page: page.name)
def test_examples_in_the_manual(page, request, monkeypatch, tmp_path):
    text = "\n".join(re.findall(r"```pycon\n(.*?)```", page.read_text(), re.DOTALL))
    for library in re.findall(r">>> import (jax|dask|cupy|torch|pandas)", text):
        request.getfixturevalue("cupy") if library == "cupy" else pytest.importorskip(library)
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(text, {}, page.name, None, 0))
    assert attempted > failed == 0


def test_links():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text())]
    assert [link for link in links if not link.exists()] == []
    assert set(PAGES[1:]) <= set(links)


def test_demo(flights):
    text = python("-m", "examples.demo")
    assert text.count("residual 8240.808757") == 2
    assert "LEX" in text


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sampling", {"sizes": (1500, 6000), "trials": 2}),
        ("active_regression", {"trials": 2}),
        ("column_selection", {"trials": 2, "step": 12}),
    ],
)
def test_curves_of_the_examples_fall(flights, name, options):
    pytest.importorskip("matplotlib")
    figure = importlib.import_module(f"examples.{name}").draw(**options)
    curves = np.array([line.get_ydata() for line in figure.axes[0].lines])
    assert (curves[:, -1] < curves[:, 0]).all()


def test_influence_example(flights):
    pytest.importorskip("matplotlib")
    assert len(importlib.import_module("examples.influence").draw().axes[0].collections[0].get_offsets()) > 5000


def test_training_example():
    """In a process of its own, since other JAX libraries would hide faults from the remaining tests."""
    if not all(map(importlib.util.find_spec, ("optax", "matplotlib"))):
        pytest.skip("optax or matplotlib is not installed")
    code = "from examples.training import draw; lines = draw(steps=20, every=10).axes[0].lines; "
    assert set(python("-c", code + "print(*(x.get_ydata()[-1] < x.get_ydata()[0] for x in lines))").split()) == {"True"}


@pytest.mark.skipif(HAS_GPU, reason="there is a GPU to measure")
def test_gpu_benchmark_prints_no_figure_without_a_gpu():
    assert re.fullmatch("Nothing is measured: .*\n", python("-m", "bench.gpu"))
