"""Putting a problem into the form in which its small leaves are joined."""

import dataclasses

import jax
import jax.numpy as jnp

from jaxcgd._base import flattening, sizes, trees
from jaxcgd._base.box import Box, Region
from jaxcgd._base.joined import Layout, in_form_of, separate
from jaxcgd._base.objective import Evaluation, Objective
from jaxcgd._base.trees import Tree
from jaxcgd._formats.layouts import State, point_of, point_to_resume
from jaxcgd._tracing.staging import Problem
from jaxcgd._xla.manual_axes import varying_axes


def prepare(problem: Problem, start: Tree | State) -> tuple[Problem, Tree | State, Tree]:
    """Return the problem and the start in the solve's form, and a first point in the box."""
    start, region = join_problem(start, problem.region)
    x = region.project(flattening.on_mesh(point_to_resume(start)))
    return dataclasses.replace(problem, region=region), start, x


def join_problem(start: Tree | State, region: Region) -> tuple[Tree | State, Region]:
    """Return the problem and the start in the form that the solve should work in."""
    x = point_of(start)
    if not _worth_joining(x):
        return start, region
    layout = Layout(jax.tree.structure(x), tuple(leaf.shape for leaf in jax.tree.leaves(x)))
    if isinstance(region, Box):
        region = Box(*map(layout.join, region.in_shapes_of(x)))
    if not isinstance(start, State):
        return layout.join(x), region
    x, jac, internal = map(layout.join, (x, start.jac, start.internal))
    return start._replace(x=x, jac=jac, internal=internal), region


def objective_for_joined(objective: Objective) -> Objective:
    """Make the objective take points in either form. The gradient is still taken leaf by leaf."""

    def evaluate(x: Tree) -> Evaluation:
        at = objective.evaluate(separate(x))
        return at._replace(jac=in_form_of(x, at.jac))

    return Objective(lambda x: objective.value_and_aux(separate(x)), evaluate)


def _worth_joining(x: Tree) -> bool:
    """Complex leaves would change places in a stored dense matrix."""
    leaves = jax.tree.leaves(x)
    kinds = {(leaf.dtype, varying_axes(leaf)) for leaf in leaves}
    return (
        len(leaves) > 1
        and len(kinds) == 1
        and not jnp.iscomplexobj(leaves[0])
        and trees.size(x) <= sizes.JOINED_LEAF * len(leaves)
        and not flattening.may_be_sharded(x)
    )
