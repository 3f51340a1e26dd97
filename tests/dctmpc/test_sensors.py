from hypothesis import given, settings
from hypothesis import strategies as st

from dctmpc import Uncertainty, builtin_process
from dctmpc.process.sensors import Sensors


@settings(derandomize=True, deadline=None)
@given(st.floats(-10, 10), st.floats(0, 1), st.floats(0, 0.9), st.floats(-10, 10))
def test_a_sample_allows_exactly_the_values_that_could_have_given_it(sample, bound, relative, truth):
    sensors = Sensors(builtin_process("penicillin"), Uncertainty(measurement={"X": bound}, relative={"X": relative}))
    low, high = sensors.allowed(0, sample)
    room = bound + relative * abs(truth) - abs(sample - truth)
    assert abs(room) < 1e-9 or (low <= truth <= high) == (room > 0)
