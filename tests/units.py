"""Real FMUs, built on the spot: FMI 2 with PythonFMU, and FMI 3 from C."""

import re
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy

CART = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Cart(Fmi2Slave):
    def __init__(self, **given):
        super().__init__(**given)
        self.position, self.speed, self.force = 1.0, 0.0, 0.0
        self.mass, self.ends_at, self.breaks_at = 1.0, 1e9, 1e9
        self.register_variable(Real("force", causality=Fmi2Causality.input))
        for name in ("position", "speed"):
            self.register_variable(Real(name, causality=Fmi2Causality.output))
        for name in ("mass", "ends_at", "breaks_at"):
            self.register_variable(
                Real(name, causality=Fmi2Causality.parameter, variability=Fmi2Variability.fixed)
            )

    def do_step(self, time, period):
        if time >= self.breaks_at:
            raise ValueError("the axle broke")
        self.position += period * self.speed + period**2 / 2 * self.force / self.mass
        self.speed += period * self.force / self.mass
        return time < self.ends_at
"""

# x(k+1) = 0.5 x(k) + u(k) and y = x + 2 u. It computes y at the end of a step, or when it is read.
MIXER = """
from pythonfmu import Fmi2Causality, Fmi2Slave, Fmi2Variability, Real

class Mixer(Fmi2Slave):
    def __init__(self, **given):
        super().__init__(**given)
        self.x, self.u, self.stepped, self.was_set = 1.0, 0.0, 0.0, False
        self.register_variable(Real("u", causality=Fmi2Causality.input, setter=self.set_input))
        self.register_variable(Real("stepped", causality=Fmi2Causality.output))
        self.register_variable(Real("asked", causality=Fmi2Causality.output, getter=self.output))

    def set_input(self, u):
        self.u, self.was_set = u, True

    def output(self):
        assert not self.was_set, "Get follows Set with no DoStep between"
        return self.x + 2 * self.u

    def exit_initialization_mode(self):
        self.was_set = False
        self.stepped = self.output()

    def do_step(self, time, period):
        self.x = 0.5 * self.x + self.u
        self.exit_initialization_mode()
        return True
"""

SUMS_XML = """<?xml version="1.0"?>
<fmiModelDescription fmiVersion="3.0" modelName="sums" instantiationToken="1">
  <CoSimulation modelIdentifier="sums" fixedInternalStepSize="0.01"/>
  <ModelVariables>
    <Float64 name="x" valueReference="0" causality="output" initial="exact" start="0 0">
      <Dimension start="2"/>
    </Float64>
    <Int32 name="gear" valueReference="1" causality="input" start="0"/>
    <UInt8 name="valve" valueReference="2" causality="input" start="0"/>
  </ModelVariables>
  <ModelStructure><Output valueReference="0"/></ModelStructure>
</fmiModelDescription>
"""

SUMS_C = """
#include <stdbool.h>
#include <string.h>
static double x[2];
static int gear;
static void (*say)(void *, int, const char *, const char *);
void *fmi3InstantiateCoSimulation(char *name, char *token, char *path, bool a, bool b, bool c, bool d,
                                  void *needed, size_t count, void *environment, void *log) {
    say = log;
    return x;
}
int fmi3GetFloat64(void *unit, void *names, size_t n, double *to, size_t size) {
    return memcpy(to, x, 8 * size), 0;
}
int fmi3SetFloat64(void *unit, void *names, size_t n, double *from, size_t size) {
    return memcpy(x, from, 8 * size), 0;
}
int fmi3SetInt32(void *unit, void *names, size_t n, int *from, size_t size) { return gear = *from, 0; }
int fmi3SetUInt8(void *unit, void *names, size_t n, unsigned char *from, size_t size) {
    return gear = *from, 0;
}
int fmi3DoStep(void *unit, double time, double period, bool fixed, bool *event, bool *end) {
    if (gear < 0) return say(0, 3, "error", "no reverse gear"), 3;
    x[0] += gear, x[1] += period, *end = time >= 2;
    return 0;
}
"""


def build_cart(folder):
    return _build(folder, "Cart", CART)


def build_mixer(folder):
    return _build(folder, "Mixer", MIXER)


def _build(folder, name, code):
    (folder / f"{name.lower()}.py").write_text(code)
    command = [sys.executable, "-m", "pythonfmu", "build", "-f", f"{name.lower()}.py", "--no-external-tool"]
    subprocess.run(command, cwd=folder, check=True, timeout=60)
    return folder / f"{name}.fmu"


def build_sums(folder):
    header = (Path(fmpy.__file__).parent / "c-code" / "fmi3Functions.h").read_text()
    unused = {name for name in re.findall(r"\b(fmi3\w+)TYPE\b", header) if f"{name}(" not in SUMS_C}
    (folder / "sums.c").write_text(SUMS_C + "".join(f"int {name}() {{ return 0; }}\n" for name in unused))
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "sums", "sums.c"], cwd=folder, check=True, timeout=60)
    with zipfile.ZipFile(folder / "sums.fmu", "w") as unit:
        unit.writestr("modelDescription.xml", SUMS_XML)
        unit.write(folder / "sums", f"binaries/{fmpy.platform_tuple}/sums{fmpy.sharedLibraryExtension}")
    return folder / "sums.fmu"
