"""Safe sets: polytopes, level sets, margins and proofs."""

from ftcopt.sets.certificate import certify_invariance
from ftcopt.sets.closed_loop import ClosedLoop
from ftcopt.sets.halfspaces import Halfspaces
from ftcopt.sets.maximal import maximal_admissible_set
from ftcopt.sets.recursion import AdmissibleSet, Mode, admissible_set
from ftcopt.sets.safe_set import SafeSet, SetKind

__all__ = [
    "AdmissibleSet",
    "ClosedLoop",
    "Halfspaces",
    "Mode",
    "SafeSet",
    "SetKind",
    "admissible_set",
    "certify_invariance",
    "maximal_admissible_set",
]
