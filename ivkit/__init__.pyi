from . import data as data
from .core.comparison import compare as compare
from .core.errors import IVError as IVError
from .core.errors import IVWarning as IVWarning
from .core.model import Model as Model
from .core.result import Result as Result
from .estimators.continuum import md as md
from .estimators.continuum import wciv as wciv
from .estimators.continuum import wcivf as wcivf
from .estimators.continuum import wmd as wmd
from .estimators.continuum import wmdf as wmdf
from .estimators.jackknife import hful as hful
from .estimators.jackknife import hlim as hlim
from .estimators.jackknife import jive as jive
from .estimators.k_class import b2sls as b2sls
from .estimators.k_class import fuller as fuller
from .estimators.k_class import kclass as kclass
from .estimators.k_class import liml as liml
from .estimators.k_class import ols as ols
from .estimators.k_class import tsls as tsls
from .inference.ar import anderson_rubin as anderson_rubin
from .inference.jackknife import jackknife_ar as jackknife_ar
from .inference.likelihood_ratio import clr as clr
from .inference.strength import first_stage as first_stage
from .montecarlo.engine import simulate as simulate

__version__: str
