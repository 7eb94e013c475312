"""Opening a saved model or ratebook, whichever a file holds."""

from typing import Any

from securefair._base.files import PathLike, document_kind, read_bytes
from securefair._pricing.model import MODEL_FILE
from securefair._pricing.model_classes import ProjectPremium, estimator_for
from securefair._pricing.prices.perils import decode_premium


def load_model(path: PathLike) -> Any:
    """Return the fitted estimator that a model file, a premium.json or a ratebook holds.

    Loading runs no code.
    """
    data = read_bytes(path)
    if document_kind(data) == "ratebook":
        from securefair._commercial.estimator import OptiGrad
        from securefair._commercial.ratebook import decode_ratebook

        return OptiGrad._from_ratebook(decode_ratebook(data, source=path))
    if document_kind(data) == "premium":
        return ProjectPremium(decode_premium([(data, path)]))
    return estimator_for(MODEL_FILE.decode(data, path))
