"""The search's rules, on losses whose answers follow from the definitions."""

import math

import numpy as np
import pytest

from torchsec.fitting.candidates import Candidate
from torchsec.fitting.search import Trial, beats, simplest, successive_halving


def trial(*losses, name=None):
    return Trial(Candidate(), name, np.array(losses, dtype=float))


def table(*losses):
    """Trials named by their positions, with no scatter between the pieces."""
    return [trial(loss, loss, name=k) for k, loss in enumerate(losses)]


def test_a_loss_is_the_mean_or_else_infinite():
    assert trial(1, 2, 6).loss == 3
    assert trial(1, math.nan).loss == trial(1, math.inf).loss == math.inf


def test_the_margin_is_a_share_of_the_others_loss():
    better, worse = table(8, 10)
    assert beats(better, worse, margin=0.19)
    assert not beats(better, worse, margin=0.21)
    assert not beats(worse, better, margin=0)
    assert not beats(better, better, margin=0)


def test_a_gain_must_pass_its_standard_errors():
    # The gains 3, -1, 3, -1 have mean 1 and standard deviation 2, so a standard error of 1.
    better, worse = trial(7, 11, 7, 11), trial(10, 10, 10, 10)
    assert beats(better, worse, 0, caution=0.99)
    assert not beats(better, worse, 0, caution=1.01)


def test_losses_are_paired():
    hard_and_easy = np.array([1, 100, 1, 100])
    assert beats(trial(*hard_and_easy - 0.5), trial(*hard_and_easy), margin=0)


@pytest.mark.parametrize("failure", [math.inf, math.nan])
def test_a_failure_loses_to_anything_but_a_failure(failure):
    failed, poor = trial(0, failure), trial(1e30, 1e30)
    assert beats(poor, failed, margin=0.5)
    assert not beats(failed, poor, margin=0)
    assert not beats(failed, failed, margin=0)


@pytest.mark.parametrize(
    ("losses", "margin", "winner"),
    [
        ((10, 9.5, 9.2), 0, 2),
        ((10, 9.5, 9.2), 0.05, 1),
        ((10, 9.5, 9.2), 0.1, 0),
        ((3, 4, 5, 6, 1), 0.1, 4),  # past three that lose
        ((2, 2), 0, 0),
        ((math.nan, 5), 0, 1),
        ((math.inf, math.inf), 0, 0),
    ],
)
def test_the_simplest_that_ties_with_the_best_wins(losses, margin, winner):
    assert simplest(iter(table(*losses)), margin).fitted == winner


def test_the_simplest_wins_within_a_standard_error():
    trials = [trial(10, 10, 10, 10, name="simple"), trial(6, 13, 6, 13, name="rich")]
    assert simplest(trials, 0).fitted == "simple"
    assert simplest(trials, 0, caution=0).fitted == "rich"


def halve(curves, survivors, margin=0.0):
    """Each curve is a candidate's loss after rounds 0, 1, ... Returns the losses and the calls."""
    calls = []

    def advance(old, number):
        calls.append((number, old.fitted))
        return table(*(curve[number] for curve in curves))[old.fitted]

    trials = successive_halving(
        table(*(x[0] for x in curves)), advance, survivors, lambda x: simplest(x, margin)
    )
    return [x.loss for x in trials], calls


def test_halving_gives_more_rounds_to_ever_fewer():
    curves = [(9, 0, 0), (4, 3.5, 0), (5, 2, 1), (8, 0, 0), (3, 3, 2.5)]
    losses, calls = halve(curves, survivors=[3, 2])
    assert calls == [(1, 1), (1, 2), (1, 4), (2, 2), (2, 4)]
    assert losses == [9, 3.5, 1, 8, 2.5]


def test_halving_keeps_the_simple_leader_though_others_score_lower():
    curves = [(10, 1), (9.8, 2), (9.7, 3), (9.6, 4)]
    assert halve(curves, [2], margin=0.1)[1] == [(1, 0), (1, 3)]
    assert halve(curves, [2], margin=0)[1] == [(1, 2), (1, 3)]


def test_halving_returns_to_a_candidate_when_the_leader_fails():
    losses, calls = halve([(2, 0, 1.5), (1, math.nan, 0)], survivors=[1, 1])
    assert calls == [(1, 1), (2, 0)]
    assert losses == [1.5, math.inf]


def test_halving_takes_more_survivors_than_trials():
    assert halve([(2, 1), (3, 0.5)], survivors=[5])[0] == [1, 0.5]
