"""How much of a panel is common to its series, and how large its terms are, as draws from the Laplace approximation."""

import numpy as np

from wc_bayes.model.modal.bases import OF_DAYS, OF_VALUE
from wc_bayes.model.modal.calendar import SEASON_NAMES
from wc_bayes.model.panel.given import ring_places
from wc_bayes.model.panel.panel import Panel
from wc_bayes.model.panel.terms import SHOCK, Term


def scale_draws(panel: Panel, count: int, generator: np.random.Generator) -> np.ndarray:
    """(2, count, terms): the shared scales, and a typical series' own."""
    centre = np.array([panel.shared.scales, panel.series.scales[-1]])[:, None]
    return centre * np.exp(panel.scale_sds[:, None] * generator.standard_normal((2, count, len(panel.terms))))


def shares(panel: Panel, names: list[str], count: int, generator: np.random.Generator) -> dict[str, np.ndarray]:
    """For each part, (count, 1 + groupings): the share of its variance in a typical series that all the series have in
    common, and then the share that each grouping's have. `names` are those of the inputs."""
    places = ring_places(panel.rings, panel.terms)
    kernels, variances = places.kernels(places), np.ones(len(panel.terms))
    # What each term varies by over the data, for the scale 1.
    variances[: len(kernels)] = np.einsum("kii->k", kernels) / places.size - kernels.mean(axis=(1, 2))
    shared, own = scale_draws(panel, count, generator) ** 2 * variances
    shared *= np.array([1 if term.is_driver else panel.series.multiple[-1] ** 2 for term in panel.terms])
    of_groups = np.array([one.scales**2 * variances for one in panel.groupings]).reshape(-1, len(panel.terms))
    moving = [0 if term.constant else 1 + (term.kind == SHOCK) for term in panel.terms]
    correlations = np.array([np.append(0, one.correlations)[moving] for one in panel.groupings]).reshape(
        of_groups.shape
    )
    parts, found = np.array([_part(panel, term, names) for term in panel.terms]), {}
    for name in dict.fromkeys(filter(None, parts.tolist())):
        on = parts == name
        common = np.column_stack([shared @ on, of_groups @ on + own * on @ correlations.T])
        found[name] = common / ((shared + own + of_groups.sum(axis=0)) @ on)[:, None]
    return found


def _part(panel: Panel, term: Term, names: list[str]) -> str:
    """That to which a term belongs, or "" for the level and for a season or special days that were not found."""
    if term.is_driver:
        inputs = [names[one.input] for one in term.factors if isinstance(one, OF_VALUE)]
        return f"effect of {inputs[0] if inputs else 'categories'}"
    if term.season:
        return f"{SEASON_NAMES.get(term.season, term.season)} season" * (term.season in panel.seasons)
    if any(isinstance(one, OF_DAYS) for one in term.factors):
        return "special days" * ("days" in panel.seasons)
    return "" if term.constant else "shocks" if term.kind == SHOCK else "trend"
