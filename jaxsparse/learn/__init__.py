"""What can be learned: dictionaries, schedules of steps, and whole networks."""

from jaxsparse.learn.dictionaries.learning import DictionaryLog, dictionary
from jaxsparse.learn.layer import Layer
from jaxsparse.learn.log import Log
from jaxsparse.learn.losses import every_layer_loss, nmse_db
from jaxsparse.learn.relaxation import relaxed_hard_threshold
from jaxsparse.learn.storage import load, save
from jaxsparse.learn.training import fit
from jaxsparse.learn.tuning import Tuned, tune
from jaxsparse.learn.unrolled import Unrolled

__all__ = [
    "DictionaryLog",
    "Layer",
    "Log",
    "Tuned",
    "Unrolled",
    "dictionary",
    "every_layer_loss",
    "fit",
    "load",
    "nmse_db",
    "relaxed_hard_threshold",
    "save",
    "tune",
]
