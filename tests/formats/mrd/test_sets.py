"""Files with several values of idx.set, written with the ismrmrd library as other people's tools write them."""

import json
from functools import cache

import ismrmrd
import numpy as np
import pytest
from test_read_and_write import KSPACE, acquisition, lines, oversampled, write, xml

from ulfd.errors import InputError, UlfdWarning
from ulfd.formats.mrd.read import read_repeats, read_scan
from ulfd.formats.mrd.write import write_shots
from ulfd.signal.sequence import Preparation, StatedSequence
from ulfd.signal.shots import Shot

SIZES = (0.25, 1.0, 0.5)


def stating(text, header=None):
    parameter = f"<userParameterString><name>ulfd_preparations</name><value>{text}</value></userParameterString>"
    return (header or xml()).replace(b"</userParameters>", f"{parameter}</userParameters>".encode())


def interleaved(kspace=KSPACE, **head):
    by_set = [lines(kspace * size, set=number, **head) for number, size in enumerate(SIZES)]
    return [each for together in zip(*by_set, strict=True) for each in together]


FILES = {
    "interleaved": lambda path: write(path, interleaved()),
    "one after another": lambda path: write(path, sorted(interleaved(), key=lambda each: each.idx.set)),
    "with repeats": lambda path: write(path, interleaved() + interleaved(average=1)),
    "with echoes": lambda path: write(path, interleaved() + interleaved(KSPACE / 2, contrast=1)[::-1]),
    "oversampled": lambda path: write(path, interleaved(oversampled((0, 0), (1, 1))), xml((9, 9, 6))),
}


@pytest.fixture(scope="module")
def file_of(tmp_path_factory):
    return cache(lambda case: FILES[case](tmp_path_factory.mktemp("sets") / "scan.mrd"))


@pytest.mark.parametrize("case", FILES)
@pytest.mark.parametrize("shot_by_shot", [False, True])
def test_each_set_keeps_its_own_kspace(file_of, case, shot_by_shot):
    scan = read_scan(file_of(case), shot_by_shot=shot_by_shot)
    assert (scan.preparation_numbers, scan.main_preparation) == ([0, 1, 2], 1)
    for number, size in enumerate(SIZES):
        own = scan.of_preparation(number)
        np.testing.assert_allclose(own.averaged().kspace() * scan.unit, size * KSPACE, atol=1e-5)
        assert own.later is None or np.allclose(own.later[0], own.lines / 2)
    np.testing.assert_allclose(scan.averaged().kspace() * scan.unit, KSPACE, atol=1e-5)


def test_a_calibration_gets_the_strongest_set_alone(tmp_path):
    listed = [{"polarising_time": 0.1}, {"polarising_time": 2, "evolution_time": None}, {}]
    scan = read_repeats(write(tmp_path / "scan.mrd", interleaved(), stating(json.dumps(listed))))
    assert len(scan.steps) == 42 and scan.sequence.preparations == (Preparation(polarising_time=2),)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("polarising_time=1", "JSON list"),
        ('{"polarising_time": [1, 2, 3]}', "JSON list"),
        ("[{}, {}]", "idx.set = 2, but ulfd_preparations lists only 2"),
        ('[{"polarising_time": 100}, {}, {}]', "a number of seconds"),
        ('[{"evolution_time": NaN}, {}, {}]', "a number of seconds"),
        ('[{"polarising_field": "50 mT"}, {}, {}]', "a number of tesla"),
    ],
)
def test_a_wrong_list_of_preparations_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read_scan(write(tmp_path / "scan.mrd", interleaved()[:3], stating(text)))


def test_an_unknown_key_is_named(tmp_path):
    with pytest.warns(UlfdWarning, match="polarizing_time"):
        read_scan(write(tmp_path / "scan.mrd", interleaved(), stating('[{"polarizing_time": 1}, {}, {}]')))


def test_only_one_sets_navigators_are_used(tmp_path):
    navigators = [
        acquisition(KSPACE[:, :, 0, 0] * size, flag=ismrmrd.ACQ_IS_NAVIGATION_DATA, set=number)
        for number, size in enumerate(SIZES)
    ]
    with pytest.warns(UlfdWarning, match="those of set 1 are used"):
        scan = read_scan(write(tmp_path / "scan.mrd", navigators + interleaved() + navigators), shot_by_shot=True)
    assert np.allclose(scan.navigators.shots * scan.unit, [KSPACE[:, :, 0, 0]] * 2)


def test_ulfds_own_files_carry_preparations_and_parameters(tmp_path):
    preparations = (Preparation(0.05, 0.1), Preparation(evolution_field=1e-3, evolution_time=0.0))
    stated = StatedSequence(2129, 1e-3, preparations=preparations, parameters={"coil": "<ä>", "ramp": [1, 2.5, True]})
    shots = [Shot("line", (0, 0), np.ones((1, 4)), preparation=number) for number in (0, 1, 0, 1)]
    write_shots(tmp_path / "scan.mrd", shots, ["a"], (4, 1, 1), (0.01,) * 3, stated)
    assert read_scan(tmp_path / "scan.mrd").sequence == stated
    with ismrmrd.Dataset(tmp_path / "scan.mrd", create_if_needed=False) as file:
        header = ismrmrd.xsd.CreateFromDocument(file.read_xml_header())
        counters = [(each.idx.set, each.idx.average) for each in map(file.read_acquisition, range(4))]
    assert counters == [(0, 0), (1, 0), (0, 1), (1, 1)] and header.encoding[0].encodingLimits.set.maximum == 1
    texts = {each.name: each.value for each in header.userParameters.userParameterString}
    assert json.loads(texts["ulfd_preparations"])[0] == {"polarising_field": 0.05, "polarising_time": 0.1}
