# The whole public interface. Each name loads on first use.

from . import core as core
from ._anonymity.estimator import Microaggregator as Microaggregator
from ._base.errors import FitError as FitError
from ._base.errors import InputError as InputError
from ._base.errors import PeerError as PeerError
from ._base.errors import ReplyPending as ReplyPending
from ._base.errors import SecureFairError as SecureFairError
from ._base.errors import SecureFairWarning as SecureFairWarning
from ._commercial.estimator import OptiGrad as OptiGrad
from ._loading import load_model as load_model
from ._parties.audit import audit as audit
from ._parties.collector.sealing import seal_labels as seal_labels
from ._parties.insurer.connection import connect as connect
from ._parties.labels import NoisyLabels as NoisyLabels
from ._parties.labels import randomize as randomize
from ._parties.upkeep import back_up as back_up
from ._parties.upkeep import change_passphrase as change_passphrase
from ._parties.upkeep import replace_keys as replace_keys
from ._parties.upkeep import restore as restore
from ._pricing.model_classes import FairGLM as FairGLM
from ._pricing.model_classes import FairLinear as FairLinear
from ._pricing.model_classes import FairMLP as FairMLP
from ._pricing.planning.unknown_noise import estimate_keep_probability as estimate_keep_probability
from ._report.anonymity import PriceComparison as PriceComparison
from ._report.anonymity import Release as Release
from ._report.anonymity import anonymize as anonymize
from ._report.anonymity import compare_prices as compare_prices
from ._report.anonymity import write_disclosure as write_disclosure
from ._report.assessment import assess as assess
from ._report.commercial import OptimizationResult as OptimizationResult
from ._report.commercial import optimize as optimize
from ._report.pricing import PricingReport as PricingReport
from ._report.pricing import report as report
from ._report.pricing import write_report as write_report
from ._report.validation import Validation as Validation
from ._report.validation import validate as validate
from ._simulation.datasets import make_portfolio as make_portfolio
from ._simulation.demo import Demo as Demo
from ._simulation.demo import demo as demo
from ._simulation.parties import PlaintextComparison as PlaintextComparison
from ._simulation.parties import compare_with_plaintext as compare_with_plaintext
from ._simulation.parties import simulate as simulate
from ._tables.files.reading import read_table as read_table

__version__: str
