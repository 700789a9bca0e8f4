"""Safe sets: polytopes, level sets, margins and proofs."""

from typing import TYPE_CHECKING

from ftcopt.exports import on_first_use

if TYPE_CHECKING:
    from ftcopt.sets.admissible import Admissible
    from ftcopt.sets.admissible.certificate import certify_invariance
    from ftcopt.sets.admissible.maximal import maximal_admissible_set
    from ftcopt.sets.admissible.mode import Mode
    from ftcopt.sets.admissible.recursion import AdmissibleSet, admissible_set
    from ftcopt.sets.candidate import Polytope
    from ftcopt.sets.closed_loop import ClosedLoop
    from ftcopt.sets.control_invariant import ControlInvariant
    from ftcopt.sets.control_invariant.maximal import control_invariant_set
    from ftcopt.sets.invariant import Invariant
    from ftcopt.sets.lyapunov import Lyapunov
    from ftcopt.sets.safe_set import SafeSet, SetKind
    from ftcopt.sets.shapes.halfspaces import Halfspaces

__all__ = [
    "Admissible",
    "AdmissibleSet",
    "Polytope",
    "ClosedLoop",
    "ControlInvariant",
    "Halfspaces",
    "Invariant",
    "Lyapunov",
    "Mode",
    "SafeSet",
    "SetKind",
    "admissible_set",
    "certify_invariance",
    "control_invariant_set",
    "maximal_admissible_set",
]
__getattr__ = on_first_use(
    __name__,
    {
        "Admissible": "sets.admissible",
        "AdmissibleSet": "sets.admissible.recursion",
        "Polytope": "sets.candidate",
        "ClosedLoop": "sets.closed_loop",
        "ControlInvariant": "sets.control_invariant",
        "Halfspaces": "sets.shapes.halfspaces",
        "Invariant": "sets.invariant",
        "Lyapunov": "sets.lyapunov",
        "Mode": "sets.admissible.mode",
        "SafeSet": "sets.safe_set",
        "SetKind": "sets.safe_set",
        "admissible_set": "sets.admissible.recursion",
        "certify_invariance": "sets.admissible.certificate",
        "control_invariant_set": "sets.control_invariant.maximal",
        "maximal_admissible_set": "sets.admissible.maximal",
    },
)
