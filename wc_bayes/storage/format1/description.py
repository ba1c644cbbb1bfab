"""Format 1, turned into today's records. Its description names the classes and fields of the code that wrote it.

Those names are frozen here. The result is checked afterwards, by the schema of the present format.
"""

from collections.abc import Mapping
from types import SimpleNamespace as Old
from typing import Any

import numpy as np
import pandas as pd

from wc_bayes.fitting.bounds import Bounds
from wc_bayes.fitting.fitted import Fitted
from wc_bayes.model.forecast import Guide
from wc_bayes.model.learned.base_models import BaseModel, Network, OwnModel, Polynomial
from wc_bayes.model.learned.process import Architecture, LearnedProcess
from wc_bayes.model.learned.ring_data import RingRows, RingSums
from wc_bayes.model.learned.sequences import Gru, Matrix, OwnSequence, SequenceModel
from wc_bayes.model.link import Link
from wc_bayes.model.modal.ensemble import NORMALS, Draws, Mixture
from wc_bayes.model.posterior import Check, EngineLog, OutputFit, Posterior
from wc_bayes.storage.archive import Archive
from wc_bayes.storage.content import Content
from wc_bayes.storage.format1.forms import BandSums, OldForms
from wc_bayes.storage.format1.prior import Modes, Priors
from wc_bayes.tables.columns import Column, Schema
from wc_bayes.tables.scaling import Radial, Scaling


def read_content(archive: Archive, code: Mapping[str, Any]) -> Content:
    old = _unpack(archive.description["content"], archive, code)
    return Content(settings=old["settings"], fitted=_fitted(old["fitted"]), witness=old["witness"])


def _unpack(value: Any, archive: Archive, code: Mapping[str, Any]) -> Any:
    """Plain values. A record becomes a namespace of its fields, with its class's name as `record_type`."""

    def unpack(item: Any) -> Any:
        return _unpack(item, archive, code)

    match value:
        case {"record": name, "fields": fields}:
            return Old(record_type=name, **{field: unpack(item) for field, item in fields.items()})
        case {"array": name}:
            return archive.pop(name)
        case {"own": setting}:
            return code[setting]
        case {"date": text}:
            return pd.Timestamp(text)
        case {"duration": text}:
            return pd.Timedelta(text)
        case {"dict": pairs}:
            return {unpack(key): unpack(item) for key, item in pairs}
        case {"tuple": items}:
            return tuple(map(unpack, items))
        case list():
            return list(map(unpack, value))
    return value


def _fitted(old: Old) -> Fitted:
    parts = [
        {"ModalProcess": _modal_part, "LearnedProcess": _learned_part}[part.process.record_type](part)
        for part in old.posterior.parts
    ]
    scaling, count = _scaling(old.scaling), len(old.link.centre)
    return Fitted(
        scaling=scaling,
        targets=_columns(old.targets),
        link=Link(centre=old.link.centre, scale=old.link.scale, softness=old.link.softness),
        posterior=Posterior(outputs=tuple(parts), correlation=old.posterior.correlation),
        rows=old.rows,
        n_rows=old.n_rows,
        n_dropped=old.n_dropped,
        seed=old.seed,
        bounds=Bounds.closed(
            np.full(count, -np.inf if old.link.softness is None else 0.0),
            np.full(count, np.inf),
            len(scaling.axis_names),
        ),
    )


def _columns(old: Old) -> Schema:
    columns = tuple(Column(name=column.name, kind=column.kind, levels=column.levels) for column in old.columns)
    return Schema(columns=columns, named=old.named)


def _scaling(old: Old) -> Scaling:
    rings, radial = old.radial, None
    if rings is not None:
        radial = Radial(metric=rings.metric, whitening=rings.whitening, near=rings.near, far=rings.far)
    return Scaling(
        inputs=_columns(old.inputs),
        low=old.low,
        high=old.high,
        mean=old.mean,
        sd=old.sd,
        anchor=old.anchor,
        radial=radial,
        spare_level=old.spare_level,
    )


def _guide(old: Old) -> Guide:
    return Guide(centre=old.centre, factor=old.factor, components=old.components, chains=old.chains)


def _engine_record(old: Old) -> EngineLog:
    checks = tuple(Check(name=one.name, value=one.value, limit=one.limit, problem=one.problem) for one in old.checks)
    return EngineLog(checks=checks, losses=old.losses, diverging=old.diverging)


def _modal_part(part: Old) -> OutputFit:
    old, sums = part.process.modes, part.process.statistics
    modes = Modes(
        borders=old.borders,
        n_rings=old.n_rings,
        anchor=old.anchor,
        trend=old.trend,
        is_offset=old.is_offset,
        noise_axis=old.noise_axis,
        frequency=old.frequency,
        chain=old.chain,
        cycle=old.cycle,
        harmonic=old.harmonic,
        amplitude=old.amplitude,
        priors=Priors(**{name: getattr(old.priors, name) for name in Priors._fields}),
    )
    bands = BandSums(n_rows=sums.count, position=sums.position, xx=sums.xx, xy=sums.xy, yy=sums.yy)
    guide, count = part.guide, len(part.guide.components)
    mixture = Mixture(
        weight=np.ones(1),
        centre=guide.centre[None],
        factor=guide.factor[None],
        components=Draws(np.zeros(count, int), guide.components, np.zeros((count, len(NORMALS)))),
        chains=guide.chains,
        chain_forms=None if guide.chains is None else np.zeros(guide.chains.shape[:2], int),
    )
    forms = OldForms(modes=modes, sums=bands, beta=part.process.beta, centre=guide.centre)
    return OutputFit(process=forms, guide=mixture, record=_engine_record(part.record))


def _learned_part(part: Old) -> OutputFit:
    old, layout = part.process, part.process.architecture
    architecture = Architecture(
        base=_base_model(layout.base),
        sequence=_sequence(layout.sequence),
        n_rings=layout.n_rings,
        stochastic=layout.stochastic,
        classes=layout.classes,
        fit_at_sample=layout.fit_at_sample,
        prior_everywhere=layout.prior_everywhere,
    )
    process = LearnedProcess(
        start=old.start,
        rings=_ring_data(old.rings),
        noise=old.noise,
        residual=old.residual,
        prior_sd=old.prior_sd,
        architecture=architecture,
        beta=old.beta,
    )
    return OutputFit(process=process, guide=_guide(part.guide), record=_engine_record(part.record))


def _base_model(old: Old) -> BaseModel:
    if old.record_type == "Polynomial":
        return Polynomial(n_slopes=old.n_slopes, n_features=old.n_features, n_outputs=old.n_outputs, degree=old.degree)
    if old.record_type == "Network":
        return Network(n_features=old.n_features, n_outputs=old.n_outputs, width=old.width)
    return OwnModel(pair=old.pair, n_outputs=old.n_outputs, n_weights=old.n_weights)


def _sequence(old: Old) -> SequenceModel:
    if old.record_type == "Matrix":
        return Matrix(size=old.size, extra=old.extra, training_rings=old.training_rings)
    return Gru(hidden=old.hidden) if old.record_type == "Gru" else OwnSequence(model=old.model)


def _ring_data(old: Old) -> RingSums | RingRows:
    if old.record_type == "RingSums":
        return RingSums(count=old.count, xx=old.xx, xy=old.xy, yy=old.yy, fourth=old.fourth)
    return RingRows(count=old.count, x=old.x, y=old.y, slots=old.slots)
