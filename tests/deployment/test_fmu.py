"""FMUs in FMPy: valid, equal to the simulator, and independent of each other."""

import subprocess
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu
from scipy.integrate import solve_ivp

import ftcopt
from tests.deployment.rig import HOSTILE, KALMAN, PI, STRICT, core, core_rates

TRIP = {"kind": "trips", "trips": [{"variable": "wall", "above": 41, "backup": "cut"}]}
LAWS = {"main": {"kind": "lqr"}, "cut": {"kind": "expression", "command": "0"}}
PERIOD = 3.0


def exported(study, folder, **options):
    [name] = ftcopt.export(study, folder, "fmu", **options)["files"]
    return folder / name


@pytest.fixture(scope="module")
def study():
    return core(controllers=LAWS, observers={"filter": KALMAN}, supervisor=TRIP)


@pytest.fixture(scope="module")
def control(study, tmp_path_factory):
    return exported(study, tmp_path_factory.mktemp("control"))


@pytest.fixture(scope="module")
def plant(study, tmp_path_factory):
    return exported(study, tmp_path_factory.mktemp("plant"), plant=True)


class Instance:
    """FMPy looks up every function of the standard here, which its validation does not."""

    def __init__(self, path, start=0.0):
        described, folder = fmpy.read_model_description(path), path.with_suffix("")
        if not folder.exists():
            fmpy.extract(path, folder)
        self._slave = FMU2Slave(
            guid=described.guid,
            unzipDirectory=folder,
            modelIdentifier=described.coSimulation.modelIdentifier,
            instanceName="%s%n",
        )
        self.places = {each.name: each.valueReference for each in described.modelVariables}
        self.instantiate()
        self.setupExperiment(startTime=start)
        self.enterInitializationMode()
        self.exitInitializationMode()
        self.time = start

    def __getattr__(self, name):
        return getattr(self._slave, name)

    def __getitem__(self, name):
        return self.getReal([self.places[name]])[0]

    def advance(self, values, step=PERIOD):
        self.setReal([self.places[name] for name in values], list(values.values()))
        self.doStep(self.time, step)
        self.time += step


def test_it_is_valid_and_has_the_agreed_variables(control, plant):
    assert validate_fmu(control) == validate_fmu(plant) == []
    described = fmpy.read_model_description(control)
    named = {
        causality: [each.name for each in described.modelVariables if each.causality == causality]
        for causality in ("input", "output")
    }
    assert named == {
        "input": ["wall.measured"],
        "output": ["heat.command", "main.running", "cut.running"],
    }
    assert (control.name, float(described.defaultExperiment.stepSize)) == ("core.fmu", PERIOD)


def test_its_sources_compile_without_a_warning(control, tmp_path):
    zipfile.ZipFile(control).extractall(tmp_path)
    headers = f"-I{fmpy.__path__[0]}/c-code"
    subprocess.run(
        [*STRICT, headers, "-c", "core_control_fmu.c"], cwd=tmp_path / "sources", check=True
    )


def test_instances_run_side_by_side_and_each_gives_the_simulators_commands(study, control):
    runs = [
        study.simulate({"duration": 8, "faults": [{"at": 1, "fault": "hot", "value": size}]})
        for size in (18, 9, 0)
    ]
    assert runs[0].events("switch") and not runs[2].events("switch")
    instances = [Instance(control, start) for start in (0.0, 7.0, 1e6)]
    for k in range(160):
        for run, instance in zip(runs, instances, strict=True):
            instance.advance({"wall.measured": run["wall.measured"][k]})
            assert instance["heat.command"] == pytest.approx(run["heat.command"][k], abs=1e-8)
            assert instance["cut.running"] == run["cut.running"][k]


def test_short_steps_and_a_restored_state_change_nothing(control):
    whole, split = Instance(control), Instance(control)
    for k in range(20):
        saved = split.serializeFMUState(split.getFMUState())
        split.advance({"wall.measured": 90.0})
        split.setFMUState(split.deserializeFMUState(saved))
        split.time -= PERIOD
        whole.advance({"wall.measured": 40 + k / 100})
        for part in range(3):
            split.advance({"wall.measured": 40 + k / 100 + part}, PERIOD / 3)
        assert split["heat.command"] == whole["heat.command"]
    assert whole["heat.command"] != pytest.approx(20)


def test_a_hosts_mistakes_are_errors(control):
    instance = Instance(control)
    for mistake in (
        lambda: instance.doStep(100.0, PERIOD),
        lambda: instance.doStep(0.0, np.nan),
        lambda: instance.getReal([2**32 - 1]),
        lambda: instance.setReal([instance.places["heat.command"]], [1.0]),
        lambda: instance.deserializeFMUState(b"other"),
    ):
        with pytest.raises(Exception, match="status 3"):
            mistake()
    instance.advance({"wall.measured": np.nan})
    assert (instance["step status"], instance["cut.running"]) == (1, 1)


def test_the_plant_takes_faults_as_inputs(plant):
    instance = Instance(plant)
    assert instance["wall.measured"] == pytest.approx(40)
    faults = {"hot": 5.0, "heat.gain": 0.5, "wall.gain": 2.0, "wall.bias": 1.0}
    for _ in range(10):
        instance.advance({"heat.command": 99.0, **faults}, 2 * PERIOD)
    x = solve_ivp(core_rates, (0, 1), [60, 40], args=(20, 5), rtol=1e-11, atol=1e-11).y[:, -1]
    assert (instance["core"], instance["wall.measured"]) == pytest.approx((x[0], 2 * x[1] + 1))


def test_the_two_fmus_together_switch_when_the_simulation_does(study, control, plant):
    result = study.simulate({"duration": 8, "faults": [{"at": 1, "fault": "hot", "value": 18}]})
    system, process, running = Instance(control), Instance(plant), []
    for k in range(160):
        system.advance({"wall.measured": process["wall.measured"]})
        process.advance({"heat.command": system["heat.command"], "hot": 18.0 * (k >= 20)})
        running.append(system["cut.running"])
    assert running == result["cut.running"][:160].tolist() and running[-1] == 1
    assert process["core"] == pytest.approx(result["core"][160], abs=1e-7)


def test_hostile_names_stay_text_in_xml_and_in_the_file_name(tmp_path):
    unit = '"/><Evil a="&amp;\x01'
    study = core({"states": {"wall": {"unit": unit}}}, name="../" + HOSTILE, controllers={"m": PI})
    path = exported(study, tmp_path / "out")
    assert path.parent == tmp_path / "out" and validate_fmu(path) == []
    [reading, *_] = fmpy.read_model_description(path).modelVariables
    assert reading.unit == unit.replace("\x01", "<U+0001>")
    assert len(fmpy.simulate_fmu(path, stop_time=30)) == 11
