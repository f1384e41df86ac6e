from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.speed.torus import SIMULATED
from processors.grid import Place
from processors.grid.surroundings import lines_around, surroundings
from processors.grid.travel import travel_times
from streams.files.grid_file import parse_grid
from streams.runner import locate_all
from tests.networks import arrival

MESH = parse_grid(SIMULATED.grid_text())
SENSORS = st.sampled_from(list(MESH.sensors.values()))


@settings(max_examples=50, deadline=None, derandomize=True)
@given(SENSORS, st.lists(SENSORS, max_size=60))
def test_the_lean_walk_finds_the_same_lines(seed, fence):
    assert lines_around(MESH, seed.place, fence) == surroundings(MESH, seed.place, fence.__contains__).lines


def test_far_sensors_that_agree_by_chance_make_no_second_fault():
    def due_us(sensor, place):
        return travel_times(MESH).between_ns(sensor.place, place) / 1000

    fault, phantom = Place("5.5.e", 20), Place("5.5.s", 30)
    times = {sensor.id: due_us(sensor, fault) for sensor in MESH.sensors.values()}
    times = {name: us for name, us in times.items() if us < 800}
    # Some far sensors on either side of the phantom, as if it had struck a little earlier.
    for name in ("3.5.e.from", "3.4.e.from", "8.5.e.from", "7.4.e.from", "8.6.e.from"):
        times[name] = due_us(MESH.sensors[name], phantom) - 60
    events = locate_all(MESH, [arrival(name, us, polarity=0) for name, us in times.items()])
    assert [(event.line, round(event.distance_km, 1)) for event in events] == [("5.5.e", 20)]
