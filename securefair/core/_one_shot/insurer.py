"""The insurer's side of the one-shot protocol: condition, encrypt, decrypt and check."""

import math
from collections.abc import Iterator

import numpy as np

from securefair._base import progress
from securefair._base.arrays import Floats, Ints, Mask, inverse_root
from securefair._base.errors import FitError, PeerError, setting
from securefair._base.parallel import Runner
from securefair.core._ckks.secret import SecretKey, key_names
from securefair.core._gaussian import CIPHER_SHARE
from securefair.core._one_shot.layout import (
    DATA_SCALE,
    LONG,
    PADDING_NOISE,
    SHORT,
    SLOTS,
    TARGET_BOUND,
    Layout,
    Schedule,
)
from securefair.core._sums.contract import Bounds, Cohort, Descent, TooImprecise
from securefair.core._totals.layout import ERROR_DEVIATION

_PADDING_EIGENVALUE = 0.4  # any value that the descent converges for
_RESPONSE_LENGTH = 8  # most of a residual is noise, so at length 1 the coefficients are small
_SOUND = 1e-4  # slots that should agree differ by less, unless the descent overflowed
_WRAP = 100  # a wrap moves some coefficient by 512 or more, and the rough copy is off by about 1
_NOISE_MARGIN = 5.5  # deviations above the noise's usual largest eigenvalue: once in millions
_GRID = 2.0**-30  # decrypted values are rounded to this (rule PK-3)
# Half of `CIPHER_SHARE` goes to the real entries. What is left of μ², 1 − (1.005 / 1.01)², pays
# for a μ of this many times the part's own in the padding, and 0.04 times in all the rest.
_PADDING_MU = 0.09


class ScaledLeastSquares:
    """A least-squares problem, rescaled so that the TTP can choose its steps blind (rule OS-2).

    The TTP's weights are at most 1. Whitening by the Hessian that weights of 1 would give
    therefore puts every group's eigenvalues at or below 1, whatever the data. A private problem
    comes whitened, and has `bounds` instead, which fix the scale of its response.
    """

    def __init__(
        self,
        layout: Layout,
        design: Floats,
        response: Floats,
        penalty: Floats,
        bounds: Bounds | None = None,
    ) -> None:
        self._layout, self._columns = layout, design.shape[1]
        if bounds is None:
            self._whiten = _whitening(design.T @ design + penalty)
            self._spread = float(np.linalg.norm(response)) / _RESPONSE_LENGTH or 1.0
        else:
            self._whiten = np.eye(self._columns)
            self._spread = bounds.target / (TARGET_BOUND * bounds.gram)

        # The last rows are a root of the penalty. The TTP gives them weight 1 in every group.
        extra = np.eye(layout.period) * np.sqrt(_PADDING_EIGENVALUE)
        values, vectors = np.linalg.eigh(self._whiten.T @ penalty @ self._whiten)
        penalty_root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        extra[: self._columns, : self._columns] = penalty_root
        self.table = np.zeros((layout.appended_at + layout.period, layout.period + 1))
        self.table[: layout.rows, : self._columns] = design @ self._whiten
        self.table[: layout.rows, -1] = response / self._spread
        self.table[layout.appended_at :, :-1] = extra

    def encrypt(self, key: SecretKey, runner: Runner) -> Iterator[bytes]:
        """Yield the keys, then the ciphertexts block by block."""
        layout = self._layout
        blocks = np.split(self.table, range(layout.block_rows, len(self.table), layout.block_rows))
        tasks = [(key, layout, item) for item in (*key_names(layout.steps), *blocks)]
        made = runner.map(_make_parts, tasks, heavy=layout.heavy)
        for parts in progress.tracked("Insurer: encrypting", made, len(tasks)):
            yield from parts

    def decrypt(self, key: SecretKey, parts: list[bytes]) -> Descent:
        """Decrypt the reply, judge each group's certificate, and undo the rescaling (rule OS-9)."""
        layout = self._layout
        if len(parts) != 3 * layout.passes:
            raise PeerError("The TTP's reply has the wrong number of parts. Tell its operator.")
        passes = [self._read_pass(key, parts[at : at + 3]) for at in range(0, len(parts), 3)]
        beta, certificates, sound = (
            np.concatenate(values)[: layout.groups] for values in zip(*passes, strict=True)
        )
        converged = sound & (certificates <= layout.schedule.certificate_limit(layout.period))
        return Descent(
            coefficients=self._spread * beta[:, : self._columns] @ self._whiten.T,
            converged=converged,
            certificates=certificates,
            at_fault=~converged & (sound | (layout.lanes == 1)),
        )

    def _read_pass(self, key: SecretKey, parts: list[bytes]) -> tuple[Floats, Floats, Mask]:
        """Return, by lane, the coefficients, the certificate, and whether nothing wrapped."""
        shape = -1, self._layout.period, self._layout.lanes
        copies, rough, certificate_copies = (key.decrypt(part).reshape(shape) for part in parts)
        beta, certificate = copies.mean(axis=0).real, certificate_copies.mean(axis=(0, 1)).real
        # A descent that diverges leaves copies that differ or are not real. A last product that
        # is merely too large wraps cleanly, and shows only against the rough copy.
        sound = (
            np.abs(certificate_copies - certificate).max() < _SOUND * (1 + certificate.max())
            and np.abs(copies - beta).mean() < 10 * _SOUND * (1 + np.abs(beta).max())
            and np.abs(rough.mean(axis=0) - beta).max() < _WRAP
        )
        beta, certificate = (np.round(x / _GRID) * _GRID for x in (beta.T, np.abs(certificate)))
        return beta, certificate, np.full(self._layout.lanes, sound)


def choose_schedule(
    design: Floats, penalty: Floats, cohort: Cohort, bounds: Bounds | None
) -> Schedule:
    """Return the descent to start with (rule OS-10). `penalty` is divided by C1."""
    (own, other), products = cohort.mechanism.weight_values, design.T @ design
    if bounds and cohort.spending:  # no second try, so it must converge whatever the reports
        noise = cohort.deviation(bounds.portions[0])
        reach = (np.sqrt(2 * len(penalty)) + _NOISE_MARGIN) * noise * bounds.gram / own
        least = np.linalg.eigvalsh(other / own * products + penalty)[0] - reach
    else:  # a group's eigenvalues lie around its share over C1
        root = _whitening(products + penalty)
        likely = max(cohort.shares.min(), 0) / own / 2 * products + penalty
        least = np.linalg.eigvalsh(root.T @ likely @ root)[0]
    return SHORT if least >= SHORT.bottom else LONG


def may_converge_later(descent: Descent, columns: int) -> bool:
    """Return whether a failed descent was only too short. One that diverged leaves R above 1."""
    slow = descent.at_fault & (descent.certificates < columns)
    return bool(slow.any() and (slow | descent.converged).all())


def _whitening(bound: Floats) -> Floats:
    unit = 1 / np.sqrt(np.diag(bound))
    try:
        return unit[:, None] * inverse_root(bound * unit * unit[:, None])
    except np.linalg.LinAlgError as error:
        raise FitError("The columns are linearly dependent. Drop one of them.") from error


def _make_parts(key: SecretKey, layout: Layout, item: str | int | Floats) -> list[bytes]:
    """Return a key or an encrypted block. One kind of task keeps every worker busy throughout."""
    if isinstance(item, str | int):
        return [key.shareable_key(item)]
    return key.encrypt(layout.skew(item), DATA_SCALE)


def error_bounds(layout: Layout, table: Floats, people: Ints) -> tuple[float, float]:
    """Return the lengths that the data's error and the weights' rounding add to one person's.

    `table` has the design and then the response, and `people` each row's person, as they are sent.
    The error grows with the values, so only the insurer can check it (rule PA-5). These bounds are
    three times the errors' root mean squares: they are measured, not proved.
    """
    table = table[: layout.rows]
    squares = np.einsum("ij,ij->i", table, table)
    own = np.bincount(people + 1, squares)[1:].max()
    data = 6 * ERROR_DEVIATION * math.sqrt(2 * SLOTS * layout.period * own) / DATA_SCALE
    # A changed weight rounds all the weights of its block afresh, in every lane.
    products = (squares - table[:, -1] ** 2) * (squares + table[:, -1] ** 2)
    by_block = np.add.reduceat(products, np.arange(0, len(table), layout.block_rows))
    touched = 1 + -(-(np.bincount(people + 1)[1:].max() - 1) // layout.block_rows)
    rounding = math.sqrt(SLOTS / 3) / (layout.weight_scale * layout.schedule.step)
    return data, 3 * rounding * math.sqrt(layout.lanes * np.sort(by_block)[-touched:].sum())


def check_cipher_error(
    layout: Layout, table: Floats, people: Ints, columns: int, bounds: Bounds, mu: float
) -> None:
    """Refuse to send a private descent whose noise would not cover the cipher's error."""
    data, weights = error_bounds(layout, table, people)
    padding = math.sqrt(2) * data / PADDING_NOISE if columns < layout.period else 0.0
    spent = mu * math.sqrt(sum(bounds.portions[:2]))
    if data + weights > CIPHER_SHARE / 2 * bounds.gram or padding > _PADDING_MU * spent:
        raise TooImprecise(
            "The one-shot protocol is not precise enough to keep this fit's answers private, so "
            f"it was not sent. Use {setting('protocol', 'rounds')}."
        )
