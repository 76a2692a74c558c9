"""Indexes that find the atoms most like a residual without the full product Aᴴr."""

from jaxsparse.search.base import Index, Pool
from jaxsparse.search.dci import DCI
from jaxsparse.search.lsh import LSH
from jaxsparse.search.sign_scan import SignScan
from jaxsparse.search.storage import load, save

__all__ = ["DCI", "LSH", "Index", "Pool", "SignScan", "load", "save"]
