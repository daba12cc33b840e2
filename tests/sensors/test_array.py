import pytest

from ulfd.errors import InputError, UlfdWarning
from ulfd.sensors import helmets
from ulfd.sensors.array import SensorArray


@pytest.mark.parametrize("name", helmets.BUILT_IN)
def test_the_quick_way_to_a_helmet_equals_mnes_own(name):
    slow = SensorArray(name, tuple(helmets.sensor_from_fif(*channel) for channel in helmets._from_mne(name)))
    assert slow.fingerprint() == helmets.built_in_helmet(name).fingerprint()


def test_channels_match_by_name():
    array = helmets.built_in_helmet("neuromag306").without(["MEG 0113"])
    used, sensors = array.match(["meg0121", "MEG0113", "MEG 0111"], "scan")
    assert (list(used), sensors.names) == ([0, 2], ("MEG 0121", "MEG 0111"))
    with pytest.raises(InputError, match=r"scan has 1 channel that neuromag306 lacks: EOG"):
        array.match(["MEG 0111", "EOG"], "scan")
    with pytest.warns(UlfdWarning, match="no channel MEG111 to exclude"):
        array.without(["MEG111", "EOG"]).match(["MEG 0111", "EOG"], "scan")
    with pytest.raises(InputError, match="twice"):
        array.match(["MEG 0111", "meg0111"], "scan")
