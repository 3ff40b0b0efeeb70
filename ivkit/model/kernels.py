"""What a model must satisfy before a kernel of its controls and instruments is applied."""

from ..core.errors import IVError
from ..core.limits import check_cost
from ..linear.conditioning import Conditioning
from ..linear.kernels import DistanceKernel, GaussianKernel
from .identification import is_narrow
from .sample import Sample


def conditioning(sample: Sample, standardize: bool) -> Conditioning:
    """The sample's conditioning variables."""

    def build() -> Conditioning:
        may_repeat = not is_narrow(sample) or bool(sample.projection.redundant)
        return Conditioning(sample, bool(standardize), may_repeat=may_repeat)

    return sample.shared(("conditioning", standardize), build)


def check_kernel(sample: Sample, kernel: DistanceKernel | GaussianKernel, method: str) -> None:
    """Refuse a kernel that cannot identify the coefficients, or would take too long."""
    count = len(sample.data.param_names)
    # m distinct rows supply m instruments, however many functions of them are taken.
    if kernel.points < count + (1 if sample.absorbed else 0):
        raise IVError(
            f"Too few instruments: the controls and instruments take {kernel.points} distinct "
            f"values, and {method} needs one for each of the {count} coefficients. Add instruments."
        )
    check_cost(f"{method} on {kernel.describe()}", seconds=kernel.seconds(count + 1))
