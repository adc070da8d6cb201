"""The matrix methods, each in the stepped engine."""

from ..._core.stepped import Stepped
from ..solvers import bursts
from ..solvers.alm import Alm
from ..solvers.dual_gradient import DualGradient
from ..solvers.gista import Gista
from ..solvers.obn import Obn
from ..solvers.pista import Pista

STEPPED = {
    "pista": Stepped(Pista, bursts.pista),
    "gista": Stepped(Gista, bursts.gista),
    "obn": Stepped(Obn),
    "alm": Stepped(Alm),
    "dual_gradient": Stepped(DualGradient, bursts.dual_gradient),
}
PATIENT_DUAL = Stepped(DualGradient, bursts.dual_gradient, is_patient=True)
