"""What a `Fit` of a regime model adds. Regimes count from 1, by rising variance."""

from typing import Any

import numpy as np
import pandas as pd

from jaxvol._util.typing import Floats
from jaxvol._util.validation import require_choice
from jaxvol.estimation.regimes.transitions import transition_matrices
from jaxvol.forecasting.regimes.probabilities import KINDS, regime_probabilities
from jaxvol.models.regimes.model import as_regime_model
from jaxvol.univariate.base_result import FitResult


class RegimeResults(FitResult):
    def regime_probabilities(self, kind: str = "smoothed") -> pd.DataFrame:
        """Return dates x (series, regime).

        Args:
            kind: "smoothed" conditions on all the returns, "filtered" on those up to time t, and
                "predicted" on those before t.
        """
        require_choice("kind", kind, KINDS)
        values, dates = regime_probabilities(self._fitted, kind), self._fitted.data.dates
        return pd.DataFrame(values.reshape(-1, len(dates)).T, dates, self._series_and_regimes)

    @property
    def transition_matrix(self) -> pd.DataFrame:
        """The transition probabilities, from each (series, regime) to each regime (column)."""
        values = self._transitions.reshape(-1, len(self._regimes))
        return pd.DataFrame(values, self._series_and_regimes, self._regimes.rename("next"))

    @property
    def expected_durations(self) -> Any:
        """The expected duration of each regime, `1 / (1 - p_ii)`: series x regime."""
        stays = np.diagonal(self._transitions, axis1=1, axis2=2)
        return self._data.by_column(1 / (1 - stays), self._regimes)

    @property
    def _transitions(self) -> Floats:
        return transition_matrices(as_regime_model(self._fitted.model), self._estimates.params)

    @property
    def _regimes(self) -> pd.Index:
        return pd.RangeIndex(1, as_regime_model(self._fitted.model).variance.k + 1, name="regime")

    @property
    def _series_and_regimes(self) -> pd.Index:
        return self._data.rows_for(self._regimes)
