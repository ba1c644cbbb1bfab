"""The heaviest form of a fit as a whole NumPyro model, with a guide that starts at what the fit found."""

import numpy as np

from wc_bayes.infer.guides import Gaussian
from wc_bayes.model.modal.algebra import cholesky
from wc_bayes.model.modal.ensemble import Ensemble, Mixture
from wc_bayes.model.modal.marginal import trend_codes
from wc_bayes.model.modal.noise import PROFILE_BASIS
from wc_bayes.model.modal.positions import KNOTS
from wc_bayes.model.modal.process import ModalProcess

# The guide has the moments of this many of the fit's draws, and of this many more for each of their hyperparameters.
DRAWS, DRAWS_EACH = 400, 8


def whole_model(ensemble: Ensemble, guide: Mixture, scale: float, names: list[str]) -> tuple[ModalProcess, Gaussian]:
    """`scale` takes the standardised target to the user's units, and `names` are those of the inputs."""
    at = int(guide.weight.argmax())
    form, marginal, generator = ensemble.forms[at], ensemble.regression(at).marginal, np.random.default_rng(0)
    size, link = len(form.hyperparameters), form.link
    target_sd = float(link.scale * (1 if link.logged else np.sqrt(scale) if link.rooted else scale))
    process = ModalProcess.of(ensemble, at, guide.centre[at, :size], target_sd, names)

    values = guide.sample(np.full(count := DRAWS + DRAWS_EACH * size, at), generator).values[:, :size]
    each = map(marginal.unpack, np.array_split(values, count // 16))
    variance = np.concatenate(
        [marginal.overall_variance(one, marginal.terms(trend_codes(form.trend), one)[0]) for one in each]
    )
    overall = np.log(target_sd**2 * variance) / 2 + generator.normal(
        0, (2 * (marginal.n_rows + marginal.prior_count)) ** -0.5, count
    )
    sites = dict(
        zip(
            ("noise", "scale", "formula", "trend_scale", "trend_parameter"),
            np.split(values, np.cumsum(marginal.sizes)[:-1], axis=1),
            strict=True,
        )
    )
    sites |= {site: sites[site] + overall[:, None] for site in ("noise", "scale", "trend_scale")} | {
        "overall_scale": overall
    }
    if process.whole and (rows := process.whole.rows) and form.uncertainty.size:
        changes = generator.standard_normal((count, form.uncertainty.shape[1])) @ form.uncertainty.T
        at_knots, of_local = np.split(changes, [len(KNOTS)], axis=1)
        if form.local:
            # The form's uncertainty holds the units' overall spread, which so many of them tell about this well.
            spread = generator.normal(0, (2 * form.per_unit.count) ** -0.5, (count, 1)) if form.per_unit else 0
            sites["unit_scale"] = sites["autoregressive_scale"] = (
                sites["noise"] + np.log(form.local.scales) + of_local + spread
            )
        sites["noise_profile"] = rows.estimate + np.linalg.solve(PROFILE_BASIS.T, at_knots.T)[1:].T
        sites["noise"] = sites["noise"] + at_knots @ rows.at_knots.mean(axis=0)[:, None]
    draws = np.column_stack([sites[site] for site in process.sizes])
    return process, Gaussian(draws.mean(axis=0), cholesky(np.cov(draws.T)))
