from ftcopt import Study


def test_a_weak_pump_does_not_make_the_plan_chase_unmeasured_levels():
    tables = {
        "plant": "four-tanks",
        "states": {"h3": {"scale": 2}, "h4": {"scale": 2}},
        "controllers": {"mpc": {"kind": "nmpc", "backend": "realtime"}},
    }
    weak = {"duration": 200, "faults": [{"at": 10, "actuator": "v1", "gain": 0.7}]}
    errors = [
        abs(Study(tables, change).simulate(weak, detailed=False)["h1"] - 12.262968).max()
        for change in ({}, {"controllers": False})
    ]
    assert errors[0] < errors[1] / 4
