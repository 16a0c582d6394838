"""What a checkpoint records, so that samples of different laws are never mixed."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace

from hybrid_models import Model, ModelError
from hybrid_models.expressions.expr import ZERO, Expr, const, digest, names, node
from mlmc_plugins.api.session import Session
from mlmc_plugins.execution.checkpoint import Fingerprint, Subject
from mlmc_plugins.monitors.quantity import Quantity
from mlmc_plugins.plugins.selected import Selected
from mlmc_plugins.sampling.sampler import REVISION


def of_model(model: Model) -> Fingerprint:
    values = sorted(model.parameters.items())
    data = [table.fingerprint for table in model.vocabulary.tables.values()]
    text = None if model.text is None else _hash(model.text, values, *data)
    return Fingerprint(_meaning(model), text)


def of_model_in_first_release(model: Model) -> Fingerprint:
    """Fewer Python functions were compiled then."""
    try:
        return of_model(model if model.maker is None else model.maker.as_in_first_release())
    except ModelError:
        return of_model(model)


def of_what_is_used(model: Model, quantity: Quantity) -> str:
    """This changes with a parameter's value only if that can change the answer."""
    parts = [*_parts(model), *_watched(quantity)]
    used = names(parts) & model.parameters.keys()
    return _hash(
        digest(parts), quantity.breakpoints, sorted((p, model.parameters[p]) for p in used)
    )


def _meaning(model: Model) -> str:
    labels = model.variables, model.noises, tuple(model.modes)
    return _hash(digest(_parts(model)), labels, sorted(model.parameters.items()))


def _parts(model: Model) -> list[Expr]:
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
        if selected.origin.plugin != "builtin":  # The sampler's revision speaks for built-ins.
            revisions[f"the version of the {role}"] = version
    choices["automatic smoothing"] = session.smoother_is_auto
    fingerprint = Fingerprint(
        _hash(digest(_watched(quantity)), quantity.breakpoints), of_texts(texts)
    )
    return Subject(texts[0], fingerprint, choices, revisions)


def at(place: str, subject: Subject) -> Subject:
    """One run of a study."""
    own = subject.fingerprint
    fingerprint = Fingerprint(_hash(own.meaning, place), _hash(own.text, place))
    return replace(subject, label=f"{subject.label} at {place}", fingerprint=fingerprint)


def of_texts(texts: Sequence[str]) -> str:
    return _hash(*texts)


def _labelled(op: str, label: object, *args: Expr) -> Expr:
    return node(op, args, repr(label))


def _hash(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
