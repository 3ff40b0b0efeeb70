"""The functions that `analyze` may call, by their names in the table of abilities."""

from collections.abc import Callable
from typing import Any

from ..estimators.averaging.fit import model_average
from ..estimators.functional.fit import functional_coefficient
from ..estimators.gmm import cue, gmm
from ..estimators.hybrid import hybrid
from ..estimators.jackknife import hful, hlim, jive
from ..estimators.k_class import b2sls, fuller, kclass, liml, ols, tsls
from ..estimators.kernel_gmm.wid import pwid_2sls, wid_2sls
from ..estimators.kernel_gmm.wid_bc import wid_bc_2sls
from ..estimators.leave_out import ijive, ujive
from ..estimators.wciv import wciv, wcivf
from ..estimators.wmd import md, wmd, wmdf
from ..inference.ar import anderson_rubin
from ..inference.hybrid_ar import hybrid_ar
from ..inference.jackknife import jackknife_ar
from ..inference.likelihood_ratio import clr
from ..inference.specification import overidentification, wu_hausman
from ..inference.strength import first_stage
from ..inference.ujive_score import ujive_score

_ALL: list[Callable[..., Any]] = [
    *(ols, tsls, liml, fuller, b2sls, gmm, cue, jive, hlim, hful, ujive, ijive, hybrid),
    *(wciv, wcivf, md, wmd, wmdf, model_average, wid_2sls, pwid_2sls, wid_bc_2sls),
    *(kclass, functional_coefficient),
    *(anderson_rubin, clr, jackknife_ar, ujive_score, hybrid_ar),
    *(first_stage, overidentification, wu_hausman),
]
FUNCTIONS = {function.__name__: function for function in _ALL}
