"""Robustness margins of linear models, with evidence: a python-control plugin."""

from . import examples, numerics
from .errors import ConvergenceError
from .models.descriptor import DescriptorSystem
from .models.files import load, save
from .models.regions import Disc, HalfPlane, Region, Sector
from .models.structure import Structure
from .passivity.indices import passivity_index
from .passivity.check import check_passivity, is_passive
from .radii.passivity import passivity_radius
from .radii.performance import performance_radius
from .radii.stability import stability_radius
from .radii.worst_case import worst_case_gain
from .results import Index, PassivityReport, Radius, Repair
from .repair.passive import nearest_passive, passivate
from .radii.polynomial import polynomial_radius
from .porthamiltonian.conversion import to_ph
from .porthamiltonian.radii import max_passivity_radius, storage_radius
from .porthamiltonian.system import ComplexPortHamiltonian, PortHamiltonian, ph
from .repair.stable import nearest_stable
from .models.sparse import LowRank
