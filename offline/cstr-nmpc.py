"""Design an NMPC for each of the reactor's inputs, with the local law that backs up its plans."""

import numpy as np

import ftcopt
from ftcopt.control import Nmpc

reactor = ftcopt.load_study("cstr-nmpc").plant
model = reactor.linearise().discretise(reactor.sample_time)
print(f"Spectral radius of the open loop: {np.abs(np.linalg.eigvals(model.A)).max():.4f}")

for i, driven in enumerate(reactor.inputs):
    found = ftcopt.Study(reactor, controllers={"mpc": Nmpc(inputs=[driven])}).design_part("mpc")
    radius = np.abs(np.linalg.eigvals(model.A + model.B[:, [i]] @ found.K)).max()
    print(f"{driven} plans {found.horizon} steps of {found.prediction_step:g} h")
    print("  gain of its local law:", *(f"{gain:.6g}" for gain in found.K[0]))
    print(f"  spectral radius under that law: {radius:.4f}")
