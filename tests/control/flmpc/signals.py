import casadi as ca

from ftcopt.control.predictive.knowledge import Knowledge
from ftcopt.simulation import View
from ftcopt.solvers.graphs.building import column


def healthy(step, x, count=0):
    """A step's signals at ``x`` and the sample ``count``, with all else at the operating point."""
    plant, none = step.plant, column()
    x_set, u_set = column(plant.operating_point.x), column(plant.operating_point.u)
    view = View(column(x), none, u_set, x_set, none, u_set, 0 * plant.f, 0 * plant.w)
    known = Knowledge(step.settings, plant, view, 1 + 0 * u_set, 0 * u_set)
    return ca.evalf(step.gather(known, count)).full().ravel()
