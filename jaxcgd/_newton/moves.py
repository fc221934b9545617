"""The first half of a pass: accept or refuse the trial point, and choose the next one."""

from typing import NamedTuple

from jaxcgd._newton.acceptance import TrialOutcome, judge_trial
from jaxcgd._newton.merit import LocalMerit
from jaxcgd._newton.namespace import Array, Namespace
from jaxcgd._newton.optimality import Optimality, check_optimality
from jaxcgd._newton.penalty import MOST_IDLE, LastTrial, adapt_penalty
from jaxcgd._newton.rounding import MARGIN, Rounding
from jaxcgd._newton.state import AdaptivePenalty, LocalModel, NewtonIterate, Purpose, Settings
from jaxcgd._newton.step import Analysis, free_variables, project, propose

JUDGING_LEVEL = 100  # of the penalty that a trial is judged by, however stiff that of the step is
# No trial may raise the violation by this factor, as measured in the moves that would end it.
MOST_VIOLATION_GROWTH = 1e3
SHORTEST_CUT = 0.03  # a step that the limits cut shorter raises the damping no further
MOST_STUCK = 12  # moves of the multipliers in vain


class Move(NamedTuple):
    """This says where the loop stands, and where it goes next."""

    outcome: TrialOutcome
    own: LocalModel  # as it was evaluated
    model: LocalModel  # the same, but with constraints it has the slopes and matrix of the merit
    free: Array
    rounding: Rounding
    fall: Array  # of f since the start of the solve, in the model's scale
    analysis: Analysis
    trial: Array
    escapes: Array
    cannot_move: Array
    penalty: AdaptivePenalty | None = None
    optimality: Optimality | None = None


def move_within_bounds(
    xp: Namespace, settings: Settings, old: NewtonIterate, new: LocalModel
) -> Move:
    """Take in the model at the trial point of a problem without constraints."""
    free = free_variables(xp, settings, new)
    outcome = judge_trial(xp, settings, old, new, free)
    arrives = outcome.accepted | (old.purpose == Purpose.OPENING)
    model, free = xp.choose(arrives, (new, free), (old.model, old.free))
    fall = old.first_fun / model.scale / model.scale - model.value
    rounding = Rounding.at(xp, model, free, settings.precision, fall)
    lengths = xp.maximum(abs(model.x), abs(old.doubt.start))
    proposal = propose(xp, settings, model, free, outcome.damping, lengths, rounding, fall, None)
    trial = project(xp, settings, model.x + proposal.step * model.units)
    return Move(
        outcome=outcome,
        own=model,
        model=model,
        free=free,
        rounding=rounding,
        fall=fall,
        analysis=proposal.analysis,
        trial=trial,
        escapes=proposal.escapes,
        cannot_move=~outcome.accepted & ~xp.any(trial != model.x),
    )


def move_with_constraints(
    xp: Namespace, settings: Settings, old: NewtonIterate, new: LocalModel
) -> Move:
    """Judge the trial point, adapt the penalty, and step on the augmented Lagrangian."""
    before = LocalMerit(xp, settings, old.penalty, old.model)
    outcome, last = _judge_on_merit(before, old, new)
    own = xp.choose(outcome.accepted | (old.purpose == Purpose.OPENING), new, old.model)
    merit, lengths = before._replace(own=own), xp.maximum(abs(own.x), abs(old.doubt.start))
    spans = merit.spans(lengths)
    penalty, repriced = adapt_penalty(merit, spans, last)
    merit = merit._replace(penalty=penalty)

    # What the last step expected to hold does so for one more step, or the face would flicker.
    model, active = merit.local_model(xp.where(outcome.accepted, penalty.at_trial, 0))
    expected = own.slopes + xp.matmul(penalty.at_trial, own.constraints.rows)
    free = free_variables(xp, settings, model)
    free &= ~outcome.accepted | free_variables(xp, settings, model._replace(slopes=expected))
    fall = abs(old.first_fun - own.value)
    rounding = Rounding.at(xp, model, free, settings.precision, fall)
    proposal = propose(xp, settings, model, free, outcome.damping, lengths, rounding, fall, active)
    found = check_optimality(merit, active, spans, proposal.newton, proposal.analysis.promise)
    rounding = rounding._replace(noise=rounding.noise + MARGIN * found.noise)
    trial, prices, share = merit.search_path(proposal.step, active.sides, rounding.noise / MARGIN)
    trial = project(xp, settings, trial)

    # The damping becomes that of the step which is taken. Shorter ones meet more limits at once.
    weight = outcome.damping.weight
    weight = xp.minimum(weight / xp.maximum(share, SHORTEST_CUT), xp.maximum(weight, 1))
    at_rest = ~outcome.accepted & ~xp.any(trial != own.x) & found.is_met & ~repriced
    return Move(
        outcome=outcome._replace(damping=outcome.damping._replace(weight=weight)),
        own=own,
        model=model._replace(value=own.value),
        free=free,
        rounding=rounding,
        fall=fall,
        analysis=proposal.analysis._replace(promise=found.promise),
        trial=trial,
        escapes=proposal.escapes,
        cannot_move=at_rest | (penalty.stuck >= MOST_STUCK),
        penalty=penalty._replace(at_trial=prices),
        optimality=found,
    )


def _judge_on_merit(
    merit: LocalMerit, old: NewtonIterate, new: LocalModel
) -> tuple[TrialOutcome, LastTrial]:
    """Judge the trial, if possible by a soft penalty around the multipliers that it expected.

    A stiff one would refuse any long step along a curved constraint: the Maratos effect.
    """
    xp, settings, penalty, here = merit
    move, is_step = ((new.x - here.x) / here.units)[None, :], old.purpose >= Purpose.STEP
    softening = xp.sqrt(xp.minimum(JUDGING_LEVEL / penalty.level, 1))
    soft = penalty._replace(multipliers=penalty.at_trial, roots=softening * penalty.roots)
    falls = [merit._replace(penalty=p).predicted_falls(move)[0][0] for p in (soft, penalty)]
    penalty, predicted = xp.choose(
        (falls[0] > 0) & (softening < 1), (soft, falls[0]), (penalty, falls[1])
    )
    before, after = merit._replace(penalty=penalty), merit._replace(penalty=penalty, own=new)

    # No penalty could bring x back from where a violated constraint is nearly flat.
    lengths = xp.maximum(xp.maximum(abs(new.x), abs(here.x)), abs(old.doubt.start))

    def distance(at: LocalMerit) -> Array:
        outside = at.violations()
        sizes = xp.matmul(abs(at.own.constraints.rows), lengths / at.own.units)
        return xp.max(xp.where(outside > 0, outside / sizes, 0))

    strayed = is_step & (distance(after) > MOST_VIOLATION_GROWTH * (1 + distance(before)))
    there, predicted = after.local_model()[0], xp.where(strayed, 0, predicted)
    old_merit = old._replace(model=before.local_model()[0])
    outcome = judge_trial(
        xp, settings, old_merit, there, free_variables(xp, settings, there), predicted
    )
    # A trial that rounds to the point itself says nothing of the damping.
    is_null = is_step & ~xp.any(new.x != here.x)
    last = LastTrial(
        accepted=outcome.accepted,
        is_step=is_step,
        strayed=strayed,
        overreached=~outcome.accepted & (predicted > old.noise),
        in_vain=is_null | (old.falls.idle >= MOST_IDLE),
        violations=before.violations(),
        value=here.value,
    )
    return outcome._replace(damping=xp.choose(is_null, old.damping, outcome.damping)), last
