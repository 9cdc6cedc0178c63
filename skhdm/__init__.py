"""Simultaneous inference in high-dimensional regressions, for scikit-learn."""

from skhdm import datasets
from skhdm import exceptions as exceptions
from skhdm._compat.old_paths import register_old_paths as _register_old_paths
from skhdm._estimators.adjuster import MultipleTestingAdjuster
from skhdm._estimators.double_selection import DoubleSelection
from skhdm._estimators.feature_test import FeatureTest
from skhdm._estimators.formula import Formula
from skhdm._estimators.logistic_double_selection import LogisticDoubleSelection
from skhdm._estimators.named_adjusters import (
    BenjaminiHochberg,
    Bonferroni,
    Holm,
    RomanoWolf,
)
from skhdm._estimators.ols import OLS
from skhdm._estimators.partialling_out import PartiallingOut
from skhdm._estimators.poisson_double_selection import PoissonDoubleSelection
from skhdm._estimators.rlasso import RLasso
from skhdm._estimators.rlasso_classifier import RLassoClassifier
from skhdm._estimators.rlasso_iv import RLassoIV
from skhdm._estimators.sup_score import sup_score_test
from skhdm._estimators.treatment_effect import TreatmentEffect
from skhdm._formula.terms import make_term_selector
from skhdm._inference.classical import adjust_pvalues
from skhdm._inference.sup_score import SupScoreResult
from skhdm._report.balance_display import BalanceDisplay
from skhdm._report.comparison import compare_adjustments
from skhdm._report.effects_display import EffectsDisplay
from skhdm._report.estimates import Estimates
from skhdm._report.pvalue_display import PValueDisplay
from skhdm._report.selection_display import SelectionDisplay
from skhdm._report.summary import Summary

__version__ = "0.4.0"

_register_old_paths()

__all__ = [
    "OLS",
    "BalanceDisplay",
    "BenjaminiHochberg",
    "Bonferroni",
    "DoubleSelection",
    "EffectsDisplay",
    "Estimates",
    "FeatureTest",
    "Formula",
    "Holm",
    "LogisticDoubleSelection",
    "MultipleTestingAdjuster",
    "PValueDisplay",
    "PartiallingOut",
    "PoissonDoubleSelection",
    "RLasso",
    "RLassoClassifier",
    "RLassoIV",
    "RomanoWolf",
    "SelectionDisplay",
    "Summary",
    "SupScoreResult",
    "TreatmentEffect",
    "adjust_pvalues",
    "compare_adjustments",
    "datasets",
    "make_term_selector",
    "sup_score_test",
]
