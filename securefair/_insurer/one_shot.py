"""The insurer's side of the one-shot protocol: condition, encrypt, decrypt and check."""

from collections.abc import Iterator

import numpy as np

from securefair import _progress
from securefair._arrays import Floats
from securefair._ckks.one_shot import DATA_SCALE, Layout, certificate_limit
from securefair._ckks.parameters import ONE_SHOT
from securefair._errors import FitError, PeerError
from securefair._insurer.secret import SecretKey
from securefair._parallel import Runner
from securefair._pricing.sums import Descent
from securefair._protocol.messages import Descend, encode_header

_PADDING_EIGENVALUE = 0.4  # any value that the descent converges for
_RESPONSE_LENGTH = 8  # most of a residual is noise, so at length 1 the coefficients are small
_SOUND = 1e-4  # slots that should agree differ by less, unless the descent overflowed
_GRID = 2.0**-30  # decrypted values are rounded to this (rule PK-3)


class Problem:
    """A least-squares problem, rescaled so that the TTP can choose its steps blind (rule OS-2).

    The TTP's weights are at most 1. Whitening by the Hessian that weights of 1 would give
    therefore puts every group's eigenvalues at or below 1, whatever the data.
    """

    def __init__(self, layout: Layout, design: Floats, response: Floats, penalty: Floats) -> None:
        self._layout, self._columns = layout, design.shape[1]
        bound = design.T @ design + penalty
        unit = 1 / np.sqrt(np.diag(bound))
        try:
            root = np.linalg.cholesky(bound * unit * unit[:, None])
        except np.linalg.LinAlgError as error:
            raise FitError("The columns are linearly dependent. Drop one of them.") from error
        self._whiten = unit[:, None] * np.linalg.inv(root).T
        self._spread = float(np.linalg.norm(response)) / _RESPONSE_LENGTH or 1.0

        # The last rows are a root of the penalty. The TTP gives them weight 1 in every group.
        extra = np.eye(layout.period) * np.sqrt(_PADDING_EIGENVALUE)
        values, vectors = np.linalg.eigh(self._whiten.T @ penalty @ self._whiten)
        penalty_root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        extra[: self._columns, : self._columns] = penalty_root
        self.table = np.zeros((layout.rows + layout.period, layout.period + 1))
        self.table[: layout.rows, : self._columns] = design @ self._whiten
        self.table[: layout.rows, -1] = response / self._spread
        self.table[layout.rows :, :-1] = extra

    def request(self, key: SecretKey, runner: Runner) -> Iterator[bytes]:
        """Yield the request's parts, block by block."""
        layout = self._layout
        yield encode_header(Descend(ONE_SHOT.name, layout.period))
        names = ["public", "relinearisation", *layout.steps]
        blocks = np.split(self.table, range(layout.block_rows, len(self.table), layout.block_rows))
        with _progress.task("Insurer: encrypting", len(names) + len(blocks)) as advance:
            for part in runner.map(key.shareable_key, zip(names), heavy=layout.heavy):
                yield part
                advance()
            tasks = ((key, layout, block) for block in blocks)
            for parts in runner.map(_encrypt_block, tasks, heavy=layout.heavy):
                yield from parts
                advance()

    def read(self, key: SecretKey, parts: list[bytes]) -> Descent:
        """Decrypt the reply, judge each group's certificate, and undo the rescaling (rule OS-9)."""
        layout = self._layout
        if len(parts) != 2 * layout.passes:
            raise PeerError("The TTP's reply has the wrong number of parts. Tell its operator.")
        coefficients, certificates, sound = [], [], []
        for beta_part, certificate_part in zip(parts[::2], parts[1::2], strict=True):
            beta = key.decrypt(beta_part).reshape(-1, layout.period, layout.lanes)
            certificate = key.decrypt(certificate_part).reshape(-1, layout.lanes)
            mean = beta.mean(axis=0).real
            coefficients.append(mean.T)
            certificates.append(certificate.mean(axis=0).real)
            # An overflow wraps in silence, but leaves copies that differ or are not real.
            sound.append(
                (np.abs(certificate - certificates[-1]).max(axis=0) < _SOUND)
                & (np.abs(beta - mean).mean(axis=(0, 1)) < 10 * _SOUND * (1 + np.abs(mean).max(0)))
            )
        beta, certificate = (
            np.round(np.concatenate(values)[: layout.groups] / _GRID) * _GRID
            for values in (coefficients, certificates)
        )
        within = np.abs(certificate) <= certificate_limit(layout.period)
        return Descent(
            coefficients=self._spread * beta[:, : self._columns] @ self._whiten.T,
            converged=np.concatenate(sound)[: layout.groups] & within,
            certificates=np.abs(certificate),
        )


def _encrypt_block(key: SecretKey, layout: Layout, block: Floats) -> list[bytes]:
    return key.encrypt(layout.skew(block), DATA_SCALE)
