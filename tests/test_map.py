"""The map of speeds, without its timing: the draws, the checks of answers, and the targets."""

import itertools
import json
import warnings
from dataclasses import replace

import numpy as np
import pytest

import gpulev
from bench.map import __main__ as command
from bench.map import cases, catalogue
from bench.map.cases import Case
from bench.map.catalogue import FAMILIES, case_of
from bench.map.contest import Answer, Error, worst
from bench.map.data import data_of
from bench.map.measuring import Measurement, Verdict, judge
from bench.map.patterns import PATTERNS


def small_cases(family, count):
    pytest.importorskip(FAMILIES[family].package)
    drawn = (case_of(0, index) for index in itertools.count())
    most_entries = 60_000 if family.startswith("sparse") else 3000
    small = (
        case for case in drawn if case.family == family and case.entries < most_entries and (case.members or 1) < 20
    )
    return list(itertools.islice(small, count))


def plain_contest(family):
    pytest.importorskip(FAMILIES[family].package)
    case = Case(
        family=family,
        rows=40,
        columns=5,
        members=3 if family.startswith("batch") else None,
        has_weights=True,
        has_intercept=True,
        covariance="HC3",
        ridges=4,
    )
    return FAMILIES[family].contest(case)


def selected(*arguments):
    return dict(command.selected(command.parsed(list(arguments))))


def test_seed_and_index_determine_a_problem():
    filtered = selected("--seed", "3", "--only", "lstsq", "--max-entries", "1e3", "--count", "5")
    assert len(filtered) == 5
    for index, case in filtered.items():
        assert case.family == "lstsq" and case.entries <= 1000
        again = selected("--seed", "3", "--index", str(index))[index]
        assert again == case != case_of(4, index)
        assert np.array_equal(data_of(again).a, data_of(case).a)
        assert np.array_equal(data_of(again).b, data_of(case).b)


def test_draws_cover_every_family_kind_and_size():
    drawn = [case_of(0, index) for index in range(600)]
    assert {case.family for case in drawn} == set(FAMILIES)
    assert {case.kind for case in drawn} == {*cases.KINDS, cases.MIXED, *PATTERNS}
    assert {case.dtype for case in drawn} == set(cases.ALL_DTYPES)
    assert {len(str(case.entries)) for case in drawn} >= set(range(2, 9))


@pytest.mark.parametrize("family", FAMILIES)
def test_answers_to_drawn_problems_pass(family):
    for case in small_cases(family, 6):
        verdict = judge(FAMILIES[family].contest(case))
        assert verdict.is_right and verdict.is_certified, f"{case}: {verdict}"


@pytest.mark.parametrize("family", FAMILIES)
def test_peer_does_the_same_job(family):
    contest = plain_contest(family)
    assert worst(contest.errors(contest.peer().value)).share <= 1


@pytest.mark.parametrize("factor", [1 + 1e-9, np.nan])
@pytest.mark.parametrize(
    ("family", "field"),
    [
        *((family, None) for family in ("lstsq", "scores", "batch_lstsq", "batch_scores", "factor")),
        ("ridge_path", "x"),
        ("ridge_path", "loo_error"),
        ("regress", "x"),
        ("regress", "standard_errors"),
    ],
)
def test_check_catches_a_wrong_answer(family, field, factor):
    contest = plain_contest(family)
    right = contest.ours().value
    wrong = factor * right if field is None else right._replace(**{field: factor * getattr(right, field)})
    assert judge(contest).is_right
    assert not judge(replace(contest, ours=lambda: Answer(wrong))).is_right


def test_check_catches_a_solution_that_is_not_the_shortest():
    case = Case(family="lstsq", rows=3, columns=8)
    contest = FAMILIES["lstsq"].contest(case)
    null_vector = np.linalg.svd(data_of(case).a)[2][-1]
    error = worst(contest.errors(contest.ours().value + 1e-9 * null_vector))
    assert error.name == "null part" and error.share > 1


def test_answer_that_warns_or_did_not_converge_is_not_certified():
    contest = plain_contest("lstsq")

    def with_warning():
        warnings.warn("planted", gpulev.ConvergenceWarning, stacklevel=1)
        return contest.ours()

    assert judge(contest).is_certified
    assert not judge(replace(contest, ours=with_warning)).is_certified
    assert not judge(replace(contest, ours=lambda: contest.ours()._replace(converged=False))).is_certified


def test_family_without_its_peer_is_skipped(monkeypatch, capsys):
    monkeypatch.setattr(catalogue, "find_spec", lambda name: None if name == "torch" else name)
    chosen = selected("--only", "lstsq", "batch_lstsq", "--count", "9")
    assert [case.family for case in chosen.values()] == 9 * ["lstsq"]
    assert "Skipping batch_lstsq" in capsys.readouterr().out


def test_command_reports_the_worst_first(monkeypatch, capsys, tmp_path):
    times = {5: (0.2e-3, 0.1e-3), 6: (8e-3, 2e-3), 7: (1e-3, 16e-3)}

    def measure(index, case):
        verdict = Verdict(error=Error("planted", 1, 2), is_certified=True)
        return Measurement(
            index=index, case=case, seconds=times[index][0], peer_seconds=times[index][1], verdict=verdict
        )

    monkeypatch.setattr(command, "measure", measure)
    path = tmp_path / "map.json"
    assert command.main(["--named", "--index", "5", "6", "7", "--json", str(path)]) == 0
    assert [record["speed_over_target"] for record in json.loads(path.read_text())] == pytest.approx([2, 0.25, 16])
    text = capsys.readouterr().out
    assert text.index("| 6 | 0.25 |") < text.index("| 5 | 2 |") < text.index("| 7 | 16 |")
    assert "geometric mean of 2.00x" in text
    assert "3 problems: 1 missed their target, 0 wrong, 0 not certified." in text
