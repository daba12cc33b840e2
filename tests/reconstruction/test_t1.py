"""The images here are made from the Bloch equation's solution as written out below, not by ulfd's own model."""

import numpy as np
import pytest

from ulfd.reconstruction.t1 import T1Series
from ulfd.signal.sequence import Preparation, StatedSequence

B0, LARMOR = 50e-6, 2129.0


def series(*preparations):
    stated = StatedSequence(LARMOR, preparations=tuple(Preparation(**each) for each in preparations))
    return T1Series.of(stated, range(len(preparations)))


def fitted(preparations, t1_at, noise, count=2000):
    images, random = {}, np.random.default_rng(0)
    for number, each in enumerate(preparations):
        strong, weak = each.get("polarising_field", 0.05), each.get("evolution_field", B0)
        start = strong * (1 - np.exp(-each.get("polarising_time", 2) / t1_at(strong)))
        value = weak + (start - weak) * np.exp(-each.get("evolution_time", 0) / t1_at(weak))
        images[number] = value / strong + np.take(noise, number, mode="wrap") * random.normal(size=count)
    deviations = {number: np.full(count, np.take(noise, number, mode="wrap")) for number in images}
    return series(*preparations).fit(images, deviations, np.ones(count, bool))


def grey(field):
    return 0.103 * (field / 46e-6) ** 0.165


def times(key, values, **others):
    return [{key: value, **others} for value in values]


STRONG = {"polarising_field": 0.05, "evolution_field": 0.01}
CASES = {
    "polarising": (times("polarising_time", (0.1, 0.4, 2)), 0.05),
    "two of them": (times("polarising_time", (0.25, 2)), 0.05),
    "polarising, then a fixed wait": (times("polarising_time", (0.1, 0.4, 2), evolution_time=0.05), 0.05),
    "polarising, then a strong field": (times("polarising_time", (0.05, 0.3, 2), evolution_time=0.1, **STRONG), 0.05),
    "evolving in B0": ([{}, *times("evolution_time", (0.08, 0.2))], B0),
    "evolving in a strong field": (times("evolution_time", (0, 0.1, 0.3, 1), polarising_time=0.5, **STRONG), 0.01),
    "the polarising field unstated": (times("evolution_time", (0, 0.1, 0.3, 1), evolution_field=0.005), 0.005),
    "evolving in no field": (times("evolution_time", (0, 0.08, 0.2), evolution_field=0.0), 0.0),
}


@pytest.mark.parametrize("case", CASES)
def test_t1_and_its_uncertainty_are_right(case):
    preparations, field = CASES[case]
    t1, error = fitted(preparations, lambda field: grey(max(field, 46e-6)), 0.01)
    assert np.median(t1) == pytest.approx(grey(max(field, 46e-6)), rel=0.015)
    assert np.std(t1) == pytest.approx(np.median(error), rel=0.25)


def test_a_t1_that_does_not_depend_on_the_field_is_right_too():
    t1, _ = fitted(CASES["evolving in a strong field"][0], lambda _: 0.3, 0.002)
    assert np.median(t1) == pytest.approx(0.3, rel=0.02)


def test_images_count_by_their_own_noise():
    t1, error = fitted(times("polarising_time", (0.1, 0.3, 0.4, 2)), grey, [0.01, 0.2, 0.01, 0.01])
    assert np.std(t1) == pytest.approx(np.median(error), rel=0.1) and np.median(error) < 0.05 * grey(0.05)


@pytest.mark.parametrize("true", [0.005, 60])
def test_a_t1_that_the_times_cannot_show_is_zero(true):
    t1, error = fitted(times("polarising_time", (0.1, 0.4, 2)), lambda _: true, 0.003)
    assert np.mean(t1 > 0) < 0.02 and not error[t1 == 0].any()


@pytest.mark.parametrize(
    ("preparations", "words"),
    [
        ([{}, {}], "ulfd_preparations"),
        ([{"polarising_time": 1}] * 2, "differ in nothing"),
        (times("polarising_field", (0.02, 0.05)), "differ in polarising_field"),
        ([{"polarising_time": 1}, {"polarising_time": 2, "evolution_time": 0.1}], "polarising_time and evolution_time"),
        ([{"polarising_time": 1}, {}], "state the polarising time"),
        ([{"evolution_time": 0.1}, {"evolution_time": 0.2, "evolution_field": 1e-3}], "evolution_field and"),
    ],
)
def test_preparations_that_give_no_t1_are_explained(preparations, words):
    assert words in series(*preparations)


def test_what_makes_no_difference_does_not_spoil_a_series():
    assert series({}, *times("evolution_time", (0.1, 0.2), evolution_field=1e-3)).field == 1e-3
    assert series({"evolution_time": 0.1}, {"evolution_time": 0.2, "evolution_field": B0}).varied == "evolution_time"
    assert series({}, *times("polarising_time", (0.1, 0.5))).numbers == (1, 2)
