"""The hashes by which a checkpoint knows a model and a property, so that it never mixes two.

Stored checkpoints hold these hashes. What goes into one, down to its labels and their order, must
therefore stay as it is.
"""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace

from hybrid_models import Model
from hybrid_models.expressions.expr import ZERO, Expr, const, digest, names, node
from mlmc_plugins.api.session import Session
from mlmc_plugins.execution.checkpoint import Fingerprint, ModelFingerprint, Subject
from mlmc_plugins.execution.migrations import parameters_before_format_3
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.sampling.sampler import REVISION


def of_model(model: Model) -> ModelFingerprint:
    """Return the fingerprint of a model with its parameters' values and its data tables."""
    history = model.vocabulary.history  # It is in no other part if only a property reads it.
    structure = digest([*_parts(model), *(_labelled("history", x, history[x]) for x in history)])
    labels = model.all_variables, model.noises, tuple(model.modes)
    tables = [table.fingerprint for table in model.vocabulary.tables.values()]

    def with_values(parameters: Mapping[str, float]) -> Fingerprint:
        values = sorted(parameters.items())
        text = None if model.text is None else _hash(model.text, values, *tables)
        return Fingerprint(_hash(structure, labels, values), text)

    today = with_values(model.parameters)
    earlier = with_values(parameters_before_format_3(model))
    return ModelFingerprint(today.meaning, today.text, before_format_3=earlier)


def of_what_is_used(model: Model, quantity: Quantity) -> str:
    """Return a hash that changes with a parameter's value only if that can change the answer."""
    parts = [*_parts(model), *_watched(quantity)]
    used = names(parts) & model.parameters.keys()
    return _hash(
        digest(parts), quantity.breakpoints, sorted((p, model.parameters[p]) for p in used)
    )


def _parts(model: Model) -> list[Expr]:
    """Return every expression of the model, each labelled with its place in it."""
    parts = [_labelled("start", model.initial_mode, *model.initial.values())]
    for name, mode in model.modes.items():
        terms = [*mode.drift.items(), *mode.diffusion.items()]
        parts += [_labelled("term", (name, key), term) for key, term in terms]
    for t in model.transitions:
        shape = t.sources, t.when is None, tuple(t.targets), tuple(t.reset)
        trigger = next(e for e in (t.when, t.rate, ZERO) if e is not None)
        parts.append(_labelled("jump", shape, trigger, *t.targets.values(), *t.reset.values()))
    parts += [_labelled("walls", variable, *walls) for variable, walls in model.walls.items()]
    return parts


def _watched(quantity: Quantity) -> list[Expr]:
    """Return every expression of the property, each labelled with its place in it."""
    parts = [*quantity.payoffs]
    parts += [
        _labelled("watch", None, w.goal, const(w.start), const(w.end)) for w in quantity.monitors
    ]
    parts += [
        _labelled(
            "inner", (w.unless, w.inner.delay), *(e for e in w.inner[:2] if isinstance(e, Expr))
        )
        for w in quantity.monitors
        if w.inner
    ]
    return parts


def of_question(
    session: Session, texts: Sequence[str], quantity: Quantity, stepper: Selected | None
) -> Subject:
    """Return all that shapes a question's samples, apart from the model and the seed."""
    components = {
        **({} if stepper is None else {"stepper": stepper}),
        "coupling": session.coupling,
        "smoother": session.smoother,
        **{f"functional {call.node.value}": call.functional for call in quantity.calls},
    }
    settings = session.settings
    choices = {key: getattr(settings, key) for key in ("method", "crossing", "steps", "delta")}
    choices |= {"stepper": None, "score": settings.score}
    revisions: dict[str, object] = {"the sampler": REVISION}
    for role, selected in components.items():
        choices[role] = identity = selected.describe()
        version = identity.pop("version")
        if selected.origin.plugin != "builtin":  # The sampler's revision covers built-ins.
            revisions[f"the version of the {role}"] = version
    choices["automatic smoothing"] = session.smoother_is_auto
    fingerprint = Fingerprint(
        _hash(digest(_watched(quantity)), () if quantity.is_long_run else quantity.breakpoints),
        of_texts(texts),
    )
    return Subject(texts[0], fingerprint, choices, revisions)


def at(place: str, subject: Subject) -> Subject:
    """Return the subject for one run of a study. ``place`` says at which parameter values."""
    own = subject.fingerprint
    fingerprint = Fingerprint(_hash(own.meaning, place), _hash(own.text, place))
    return replace(subject, label=f"{subject.label} at {place}", fingerprint=fingerprint)


def of_texts(texts: Sequence[str]) -> str:
    return _hash(*texts)


def _labelled(op: str, label: object, *args: Expr) -> Expr:
    return node(op, args, repr(label))


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
