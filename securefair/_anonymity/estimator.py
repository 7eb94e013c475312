"""`Microaggregator`: a release as a scikit-learn estimator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from sklearn.base import BaseEstimator

from securefair._anonymity.inputs import ReleaseOptions, ReleaseSettings
from securefair._anonymity.release.files import make_release
from securefair._base.errors import InputError
from securefair._base.files import PathLike


class Microaggregator(ReleaseOptions, BaseEstimator):
    """Replace policies by pseudo-observations, each standing for at least `min_size` of them.

    Args:
        features: The columns to release. No other column leaves, except as the totals below.
        exposure: Time on risk. Without it, every policy counts 1.
        claims: The number of claims. Without it, every amount above 0 is one claim.
        amount: Their total cost. Without claims or amount, there is one table of features.
        id: The policyholder's identifier. Rows that share one count once toward `min_size`.
        categorical: Numeric features that are factors.
        missing: `"error"`, or `"drop"` to leave out rows that lack a value.
        min_size: The fewest policies in a cluster; 2 or more.
        method: `"k-means"`, `"hierarchical"`, `"optics"` or `"affinity-propagation"`.
        n_clusters: For the first two methods. By default, as many as `min_size` allows.
        rows_per_cluster: Pseudo-observations per cluster. By default `min_size // 2` up to 3, and
            1 with modes or without claims.
        levels: `"shares"` releases each level's share; `"modes"` only the commonest level.
        pilot: Whether a pilot GLM keeps policies of like risk together.
        guide: A formula of the bands and interactions that analysts will use, for the pilot.
        diverse: A column that must vary within every cluster.
        min_diversity: How many distinct values it must take there; 2 by default.
        seed: Fixes the rows and the control. It need not be secret, and fixes no privacy noise.
        totals: `"modelled"` gives each row the claims that the pilot expects of it. `"exact"` gives
            each cluster its policies' own sums, which tells of their claims. By default modelled,
            but exact with modes, with `rows_per_cluster=1`, without the pilot or without claims.
        cap: The most that one claim may cost.
        claims_epsilon: Makes each policyholder's claims differentially private, given the features.
        claims_delta: The δ that goes with the claims ε.
        max_claims: With `claims_epsilon`, the most claims that count for one policyholder.
        coordinates: The columns of longitude and latitude, in this order. They are released as
            features, and the release keeps the differences between places.
        reduce_pilot: Whether a pilot that does not pass the inference test gets fewer terms.

    Attributes:
        tables_: The release by name: "frequency" and "severity", or "table" without claims.
        disclosure_: What the release was measured to reveal, as in disclosure.json. With
            `claims_epsilon`, the file leaves out the three tests.
        labels_: For each table, the cluster of each policy behind it. Never release these.
            Behind a modelled severity table are stand-ins for the claimants.
    """

    def fit(self, X: Any, y: None = None) -> Self:
        """Build the release from the named columns of `X`. `y` is there for `Pipeline`."""
        for name in ("tables_", "disclosure_", "labels_"):
            self.__dict__.pop(name, None)  # after a failed fit, `save` must not write the old one
        self._release = release = make_release(X, ReleaseSettings(**self.get_params()))
        self.tables_, self.labels_ = release.tables, release.labels
        self.disclosure_ = release.disclosure
        return self

    def save(self, folder: PathLike, *, earlier: Sequence[PathLike] = ()) -> None:
        """Write each table as NAME.csv, and disclosure.json.

        It warns if a different release is in `folder`, or in one of the folders of `earlier`.
        """
        if not hasattr(self, "tables_"):
            raise InputError("There is no release to save yet. Call fit first.")
        replace(self._release, tables=self.tables_).save(folder, earlier=earlier)
