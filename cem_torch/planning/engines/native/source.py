"""A planner as one C file: its settings, the package's runtime, and its model."""

import functools
import re
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from cem_torch.compiler import build, text
from cem_torch.planning.engines.eager import HEAD_START, PERSISTENCE, REFINEMENT_TIME
from cem_torch.planning.engines.native.program import Program
from cem_torch.planning.problem.models import SequenceModel
from cem_torch.planning.problem.spaces import Choices
from cem_torch.planning.problem.spline import Spline
from cem_torch.planning.refining import newton, refiner, trust
from cem_torch.planning.search import batching, noise, recall
from cem_torch.planning.search.memory import HUGE_COST, NEARLY_ALL
from cem_torch.planning.search.sampling import AdaptiveSampler, adaptive
from cem_torch.planning.search.sampling.normal import NARROWEST
from cem_torch.planning.search.sampling.sampler import LEEWAY

_MOST_LANES = 16
_MOST_INTERLEAVED = 200  # statements
_HEAVY = 10_000  # operations of a step, from which small tiles give more threads a share
_OF_NEWTON = ("DAMPING", "FIRST_GAP", "LAST_GAP", "FIRST_SLACK", "PRICE", "BOUND_PRICE")
_OF_NEWTON += ("MOST_ITERATIONS", "TO_THE_EDGE")  # type: ignore[assignment]
_OF_REFINER = ("RETRIES", "MARGIN", "AT_BOUND", "FARTHEST", "AS_BROKEN")


def assembled(name: str, **generated: str) -> str:
    """A file of the runtime with everything that it includes. `generated` are headers, by stem."""
    stem = Path(name).stem
    if stem in generated:
        return generated[stem]
    content = read(name)
    return re.sub(
        r'^#include "(.+)"\n', lambda m: assembled(m[1], **generated), content, flags=re.M
    )


def model_header(model: text.Text) -> str:
    """With the transition of two blocks at once: a short one has waits, which the other fills."""
    lines, body = model.lines["transition"], ["transition(r, action, now, f);"]
    body.append("transition(r + 1, other, now, f);")
    if 0 < len(lines) <= _MOST_INTERLEAVED and not any(re.search(r"EACH|_in\b", x) for x in lines):
        second = {"v": "w", "r->": "r[1].", "action": "other"}
        twins = (
            re.sub(r"(?<![\w>])(v(?=\d)|r->|action)", lambda m: second[m[0]], x) for x in lines
        )
        body = ["(void)action, (void)other, (void)now, (void)f;"]
        body += [line for pair in zip(lines, twins, strict=True) for line in pair]
    arguments = "Rollout *r, vec *action, vec *other, const Moment *now, const Fixed *f"
    return "\n".join([model.source, text.block(f"INLINE void two_transitions({arguments})", body)])


def settings_header(program: Program, model: text.Text, tables: dict[str, Tensor]) -> str:
    def written(value: Any) -> str:
        if isinstance(value, float):
            return f"((real){text.literal(value, 'f64')})"
        return value if isinstance(value, str) else str(int(value))

    values = {"INLINES_FUNCTIONS": model.inlines, **settings(program)}
    lines = [f"#define {name} {written(value)}" for name, value in values.items()]
    fields = [f"    const {text.C_TYPES[x.dtype]} *{name};" for name, x in tables.items()]
    head = [
        "/* The planner's settings, and the tables of its method. */",
        "",
        "#include <stdint.h>",
        "",
    ]
    return "\n".join([*head, *lines, "", "typedef struct {", *fields, "} Tables;", ""])


def settings(program: Program) -> dict[str, Any]:
    eager = program.eager
    problem, sampler, curve, actions = (
        eager.problem,
        eager.sampler,
        eager.timeline.curve,
        eager.timeline.actions,
    )
    method, weighting = problem.method, sampler.weightings[problem.populations[0]]
    return {
        "REAL_BYTES": eager.dtype.itemsize,
        "LARGEST_TILE": 1 if text.operations(program.functions["transition"]) > _HEAVY else 4,
        # The problem
        "HORIZON": problem.horizon,
        "DELAY": problem.delay,
        "SENT": problem.num_sent,
        "REPLAN_EVERY": problem.replan_every,
        "RESTS_ON_FAILURE": problem.on_failure == "rest",
        "ACTIONS": actions.size,
        "ACTION_BLOCK": problem.action_block,
        "CHOICES": actions.even.shape[1] if isinstance(actions, Choices) else 0,
        "WHOLE_ACTIONS": actions.whole,
        "LIMITS_CHANGE": problem.changes is not None,
        "KNOTS": curve.num_knots,
        "SPACING": curve.spacing if isinstance(curve, Spline) else 1,
        "TAPS": len(curve.index) if isinstance(curve, Spline) else 0,
        # The model
        "SEQUENCE": isinstance(problem.model, SequenceModel),
        "REALS": program.sizes["x"],
        "INTEGERS": program.sizes["whole"],
        "FLAGS": program.sizes["flag"],
        "STATE_PARTS": len(program.part_sizes),
        "NOISES": sum(program.part_sizes) * problem.is_noisy,
        "NOISE_STREAM": f"{batching.NOISE_STREAM}u",
        "PARTICLES": problem.particles or 1,
        "RISKS_WORST": problem.risk == "worst",
        "RISKS_TAIL": problem.risk == "cvar",
        "DISCOUNTED": problem.discount != 1,
        "CONSTRAINED": problem.model.constraint is not None,
        "PROPOSALS": problem.policy_samples or 0,
        "NOISY_POLICY": "noise" in getattr(problem.model.policy, "extras", ()),
        # Sampling
        "ITERATIONS": problem.iterations,
        "SAMPLES": max(problem.populations),
        "COLUMNS": problem.num_samples + _MOST_LANES,
        "KEPT": problem.num_kept,
        "SAMPLES_MEAN": problem.samples_mean,
        "COLOURED": sampler.colouring is not None,
        "COLOUR_BLOCK": noise.BLOCK,
        "ENVELOPED": sampler.envelopes is not None,
        "STRIDES": method.momentum() > 0,
        "ADAPTS": problem.adapts,
        "NEIGHBOURS": sampler.edits[0].shape[1] if isinstance(sampler, AdaptiveSampler) else 0,
        "OVERSHOOT": float(sampler.overshoot),
        "NARROWEST": NARROWEST,
        "RECALL": float(method.recall),
        "RECALL_GAIN": float(method.recall_gain),
        "MATCHES": recall.MATCHES,
        # Refitting
        "ELITIST": weighting.elite_fraction is not None,
        "RANKED": weighting.ranked,
        "TEMPERATURE": float(weighting.temperature or 0),
        "TARGET_ESS": repr(float(weighting.target_ess or 0)),
        "CONTROL_COST": float(sampler.control_cost),
        "SMOOTHING": float(method.smoothing),
        "STD_WEIGHT": sampler.std_weight,
        "GAIN": getattr(sampler, "gain", 0.0),
        "STD_SETTLED": adaptive.SETTLED,
        "STD_FLOOR": adaptive.FLOOR,
        "STD_CEILING": adaptive.CEILING,
        "EXECUTES_BEST": method.execute == "best",
        "PERSISTENCE": PERSISTENCE,
        "LEEWAY": LEEWAY,
        "HUGE_COST": HUGE_COST,
        "NEARLY_ALL": NEARLY_ALL,
        # Refining
        "REFINES": problem.refine,
        "HEAD_START": HEAD_START,
        "LOOKS_BACK": problem.looks_back,
        "IS_CERTAIN": eager.refiner is not None and eager.refiner.is_certain,
        "LIMITS": program.sizes["limits"],
        "LENGTHS": len(trust.LENGTHS),
        "UNBOUNDED": bool(((actions.high - actions.low) > 3 * actions.unit).any()),
        "TRUST_REACH": trust.REACH,
        "TRUST_TOLERANCE": trust.TOLERANCE,
        "SHARES": len(refiner.SHARES),
        "REFINEMENT_TIME": REFINEMENT_TIME,
        **{name: repr(getattr(newton, name)) for name in _OF_NEWTON},
        **{name: repr(getattr(refiner, name)) for name in _OF_REFINER},
    }


def tables(program: Program) -> dict[str, Tensor]:
    """The eager engine's own tables, dense. One that the planner does not use is empty."""
    eager = program.eager
    problem, sampler, timeline = eager.problem, eager.sampler, eager.timeline
    actions, curve = timeline.actions, timeline.curve
    reals = torch.empty(0, dtype=eager.dtype, device="cpu")
    integers, singles = reals.long(), reals.float()

    def by_sample(table: Tensor | None) -> Tensor:
        """With room for a whole vector to be read at any column."""
        return reals if table is None else torch.nn.functional.pad(table, (0, _MOST_LANES))

    def by_action(value: Any) -> Tensor:
        return (
            torch.as_tensor(value, dtype=eager.dtype, device="cpu").flatten().expand(actions.size)
        )

    fall, rise = (reals, reals) if timeline.changes is None else timeline.changes
    own, wide = getattr(sampler, "axes", (None, None))
    neighbours, edit_weights, edit_amounts = getattr(sampler, "edits", (integers, reals, None))
    weighed = [sampler.weightings[count].num_elites(count) for count in problem.populations]
    found = {
        **{name: getattr(actions, name) for name in ("low", "high", "origin", "unit")},
        **{name: getattr(timeline, name) for name in ("std", "rest", "rest_action")},
        "lowest": by_action(actions.range.lowest),
        "highest": by_action(actions.range.highest),
        "even": getattr(actions, "even", reals),
        "fall": fall,
        "rise": rise,
        "tap_knots": getattr(curve, "index", integers),
        "tap_weights": getattr(curve, "weights", reals),
        "discounts": reals if eager.scorer.discounts is None else eager.scorer.discounts,
        "tail_shares": eager.scorer.tail_shares,
        "part_sizes": integers.new_tensor(program.part_sizes),
        "populations": integers.new_tensor(problem.populations),
        "weighed": integers.new_tensor(weighed),
        **{
            f"colour_{n}": getattr(sampler.colouring, n, singles)
            for n in ("first", "carry", "fresh")
        },
        "envelopes": by_sample(sampler.envelopes),
        "strides": by_sample(getattr(sampler, "strides", None)),
        "own_axes": by_sample(own),
        "wide_axes": by_sample(wide),
        "neighbours": neighbours,
        "edit_weights": edit_weights,
        "edit_amounts": by_sample(edit_amounts),
        "shares": by_sample(reals.new_tensor(refiner.SHARES)),
        "lengths": by_sample(reals.new_tensor(trust.LENGTHS)),
        "parabola": reals.new_tensor(trust.PARABOLA),
        "longest_move": getattr(sampler, "longest_move", reals),
    }
    return {name: table.contiguous() for name, table in found.items()}


@functools.cache
def read(name: str) -> str:
    """A file of the planner's runtime, or else of the compiler's."""
    path = Path(__file__).parent / "c" / name
    return path.read_text() if path.exists() else build.runtime(name)
