from jaxhost.engine.observer import Meter, Observer


def test_fractions_of_a_tile_add_up_to_its_cells_once():
    advances, observer = [], Observer()
    observer.advance = advances.append
    meter = Meter(observer, [100, 40].__getitem__)
    for index, fraction in (0, 0.25), (1, 7), (0, 0.125), (0, 0.5), (0, float("nan")):
        meter.reach(index, fraction)
    meter.finish(0)
    meter.finish(1)
    assert advances == [25, 40, 25, 50, 0]
