"""What A can be besides an array: linear maps that are applied without being stored."""

from jaxsparse.operators.algebra import Operator
from jaxsparse.operators.filters import Convolution, Hinge
from jaxsparse.operators.foreign import adjoint_test, as_operator, from_function
from jaxsparse.operators.patches import Patches, overcomplete_dct
from jaxsparse.operators.stored import Diagonal, SparseMatrix
from jaxsparse.operators.transforms import Identity, PartialDCT, PartialFourier, PartialHadamard
from jaxsparse.operators.union import Union
from jaxsparse.operators.wavelets import Wavelet

__all__ = [
    "Convolution",
    "Diagonal",
    "Hinge",
    "Identity",
    "Operator",
    "PartialDCT",
    "PartialFourier",
    "PartialHadamard",
    "Patches",
    "SparseMatrix",
    "Union",
    "Wavelet",
    "adjoint_test",
    "as_operator",
    "from_function",
    "overcomplete_dct",
]
