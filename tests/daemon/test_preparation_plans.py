import pytest

from ulfd.daemon.config import Config
from ulfd.daemon.control.progress import ShotLengths
from ulfd.daemon.store.salvage import bare_record
from ulfd.errors import InputError
from ulfd.formats.yaml_settings import parse_yaml, validate
from ulfd.signal.sequence import Preparation, StatedSequence
from ulfd_drivers.protocol import ControllerInfo, PreparationOffer, decode, encode


def protocol(text):
    return validate(Config, parse_yaml(f"store: x\nprotocols:\n  p: {text}", "file"), "file").protocols["p"]


def test_parameters_keep_their_types_and_their_text():
    own = protocol(
        "{parameters: {a: 90, b: '90', c: 1e-3, d: [true, null, 0113, 5 ms, ' x '], e: {f: -1.5}}}"
    ).parameters
    assert repr(own) == repr(
        {"a": 90, "b": "90", "c": 1e-3, "d": [True, None, "0113", "5 ms", " x "], "e": {"f": -1.5}}
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{parameters: {a: 1e999}}", "finite numbers"),
        ("{preparations: [{polarising_time: 300}]}", "300 s is not between 0 and 30 s"),
        ("{preparations: [{polarizing_time: 1}]}", "Did you mean polarising_time"),
    ],
)
def test_a_wrong_protocol_is_explained(text, words):
    with pytest.raises(InputError, match=words):
        protocol(text)


def test_each_line_is_taken_with_every_preparation_in_turn():
    own = protocol("{preparations: [{evolution_time: 0.1}, {polarising_time: 1}, {polarising_field: 10 mT}]}")
    sequence = Config(store="x").sequence
    plain, record = (
        bare_record("scan", sequence, planned=2304 * len(each or "1"), preparations=each)
        for each in ((), own.preparations)
    )
    assert all((record.steps()[number::3] == plain.steps()).all() for number in range(3))
    assert (record.navigator_preparation, plain.navigator_preparation) == (1, 0)


def test_time_left_counts_each_sort_of_shot_by_its_own_length():
    lengths = ShotLengths(StatedSequence(preparations=tuple(Preparation(polarising_time=t) for t in (0.1, 0.5, 4))))
    left = {("line", 0): 10, ("line", 1): 10, ("line", 2): 10, ("navigator", 2): 2}
    assert lengths.total(left) is None
    for seconds in (0.3, 0.3, 60):
        lengths.note(("line", 0), seconds)
    assert lengths.total(left) == pytest.approx(3 + 7 + 42 + 8.4)
    lengths.note(("line", 2), 5)
    lengths.note(("line", 1), 0.7)
    assert lengths.total(left) == pytest.approx(3 + 7 + 50 + 8.4)


def test_a_controller_is_held_to_its_offer():
    offer = decode(encode({"type": "controller", "boot": "", "preparations": {"most": 2, "polarising_time": [0.1, 2]}}))
    refusal = offer[0].preparations.refusal
    assert refusal([{"polarising_time": 0.1}, {}]) is None
    assert "at most 2" in refusal([{}] * 3) and "cannot set the evolution_time" in refusal([{"evolution_time": 0}])
    assert "offers 0.1 to 2 s" in refusal([{"polarising_time": 3}])


def test_a_version_1_controller_offers_none_and_is_asked_for_none():
    assert ControllerInfo(boot="").preparations is None
    assert PreparationOffer().refusal([]) is None and "offers no preparations" in PreparationOffer().refusal([{}])
