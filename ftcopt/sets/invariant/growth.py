"""Grow a polytope with fixed normals for as long as samples say that the flow stays inside.

Invariant polytopes with the same normals are closed under intersection, so each set has a least
invariant polytope around it. Moving out every face that the flow crosses approaches that
closure. Growth proposes a larger set, closes it, and keeps it if it is still within the limits.
Nothing here is evidence: the result is only a candidate for a proof.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ftcopt.arrays import Array
from ftcopt.sets.invariant.probe import Probe
from ftcopt.sets.shapes.geometry import solid_vertices, solid_volume

_ON_FACE = 1e-8


@dataclass(frozen=True, eq=False)
class Shape:
    """A polytope ``normals`` y <= ``offsets`` that no sample left; ``caps`` limit the offsets."""

    normals: Array
    offsets: Array
    caps: Array
    vertices: Array
    drift: Array

    @cached_property
    def volume(self) -> float:
        return solid_volume(self.normals, self.offsets) or 0.0

    @property
    def support(self) -> Array:
        return (self.normals @ self.vertices.T).max(axis=1)

    @property
    def widths(self) -> Array:
        return np.ptp(self.normals @ self.vertices.T, axis=1)


def _samples(normals: Array, offsets: Array, vertices: Array, probe: Probe) -> tuple[Array, Any]:
    """Points on the faces, and the face of each: on vertices, edges, inside, and past failures."""
    size = normals.shape[1]
    on = normals @ vertices.T >= offsets[:, None] * (1 - _ON_FACE)
    face, corner = np.nonzero(on)
    points, faces = [vertices[corner]], [face]
    if size > 1:
        first, second = np.nonzero(np.triu(on.T.astype(float) @ on >= size - 1, 1))
        side, edge = np.nonzero(on[:, first] & on[:, second])
        start, end = vertices[first[edge]], vertices[second[edge]]
        for share in np.linspace(0, 1, 2 + probe.density * {2: 12, 3: 5}.get(size, 1))[1:-1]:
            points.append(start + share * (end - start))
            faces.append(side)
    if size > 2:
        touched, begin, count = np.unique(face, return_index=True, return_counts=True)
        rng, each = np.random.default_rng(0), 4 * size * probe.density
        picks = begin[:, None, None] + (rng.random((each, size)) * count[:, None, None]).astype(int)
        weights = rng.dirichlet(np.ones(size), each)
        points.append(np.einsum("sv,fsvn->fsn", weights, vertices[corner[picks]]).reshape(-1, size))
        faces.append(np.repeat(touched, each))
    reach = probe.witnesses @ normals.T / offsets
    points.append(probe.witnesses / reach.max(axis=1, keepdims=True))
    faces.append(reach.argmax(axis=1))
    return np.vstack(points), np.concatenate(faces)


def close(
    probe: Probe, normals: Array, offsets: Array, caps: Array, drift: Array, step: float, looks: int
) -> Shape | None:
    """Move faces out until the flow crosses none. None if a cap or a limit is in the way.

    A face moves by ``step`` times the polytope's width at first, and faster while it is crossed.
    """
    offsets, steps = np.minimum(offsets, caps), np.full(len(offsets), step)
    for _ in range(looks):
        vertices = solid_vertices(normals, offsets) if probe.left > 0 else None
        if vertices is None:
            return None
        points, faces = _samples(normals, offsets, vertices, probe)
        speed, safe, needed = probe(points, normals[faces], drift)
        if not safe:
            return None
        if (np.abs(needed) > np.abs(drift)).any():
            # Some room spares the next polytopes this second look.
            drift = 1.1 * np.where(np.abs(needed) > np.abs(drift) / 1.1, needed, drift / 1.1)
            speed, safe, needed = probe(points, normals[faces], drift)
        # A face on a limit may have a flow of zero, which rounding must not turn outward.
        capped = offsets >= caps
        strict = (normals @ probe.strict.T > 1 - 1e-6).any(axis=1)
        crossed = np.unique(faces[speed > np.where(strict, -1e-6, 1e-12 * capped)[faces]])
        if not safe or capped[crossed].any():
            return None
        if not crossed.size and (np.abs(needed) <= 1.1 * np.abs(drift)).all():
            return Shape(normals, offsets, caps, vertices, 1.1 * needed)
        widths = np.ptp(normals[crossed] @ vertices.T, axis=1)
        offsets[crossed] = np.minimum(offsets[crossed] + steps[crossed] * widths, caps[crossed])
        faster = np.minimum(1.5 * steps[crossed], 4 * step)
        steps = np.maximum(0.7 * steps, step / 4)
        steps[crossed] = faster
    return None


def grow(probe: Probe, start: Shape, looks: int, finest: float = 0.01) -> list[Shape]:
    """Enlarge ``start`` in turn as a whole, face by face, and by extending it along each axis.

    Each kind of move has its own stride, which grows on success and shrinks on failure. Returns
    every shape that was accepted, the largest last.
    """
    count, size = start.normals.shape
    axes = np.vstack([np.eye(size), -np.eye(size)])
    strides = np.full(1 + len(axes) + count, 0.15)
    shapes, stop = [start], max(probe.left - looks, 0)
    before = start.volume
    while probe.left > stop:
        if strides.max() < finest:
            # A move that failed early on may work now that the rest has grown.
            if shapes[-1].volume < 1.1 * before:
                break
            before, strides[1:] = shapes[-1].volume, 2.9 * finest
        earlier = shapes[-1]
        # The whole set is inflated for as long as that works, since it is the cheapest gain.
        for move in [0] if strides[0] >= 0.1 else np.flatnonzero(strides >= finest):
            shape, stride = shapes[-1], strides[move]
            support = shape.support
            if move == 0:
                wanted = shape.offsets + stride * shape.widths / 2
            elif move <= len(axes):
                extension = axes[move - 1] * np.ptp(shape.vertices, axis=0) * stride
                wanted = support + shape.normals @ extension
            else:
                wanted = support + stride * shape.widths * (
                    np.arange(count) == move - 1 - len(axes)
                )
            wanted = np.minimum(np.maximum(wanted, shape.offsets), shape.caps)
            touching = shape.offsets <= support * (1 + _ON_FACE)
            if not (wanted > shape.offsets)[touching].any():
                # A face that is clear of the set may matter again, so long as others still move.
                strides[move] *= 0.6
                continue
            step = min(stride / 6, 0.03)
            found = close(probe, shape.normals, wanted, shape.caps, shape.drift, step, 25)
            if found is None:
                strides[move] = stride / 3
            else:
                gained = (found.support - support > 1e-3 * stride * shape.widths).any()
                strides[move] = min(1.5 * stride, 0.5) if gained else 0.6 * stride
                shapes.append(found)
            if probe.left <= stop:
                break
        # Faces that hold each other back advance together, so what a round gained is tried again.
        gain = shapes[-1].offsets - earlier.offsets
        while gain.any() and probe.left > stop:
            shape = shapes[-1]
            gain = np.minimum(shape.offsets + gain, shape.caps) - shape.offsets
            step = min((gain / shape.widths).max() / 6, 0.03)
            found = close(
                probe, shape.normals, shape.offsets + gain, shape.caps, shape.drift, step, 25
            )
            if found is None:
                break
            shapes.append(found)
            gain = 1.5 * gain * (found.volume > 1.01 * shape.volume)
    return shapes


def prune(probe: Probe, shape: Shape) -> Shape:
    """Move each face out to its cap if nothing then needs to change. Fewer faces prove faster."""
    for row in reversed(range(len(shape.offsets))):
        if shape.offsets[row] < shape.caps[row]:
            offsets = shape.offsets.copy()
            offsets[row] = shape.caps[row]
            shape = close(probe, shape.normals, offsets, shape.caps, shape.drift, 0.0, 1) or shape
    return shape


def simplify(probe: Probe, shape: Shape) -> Shape:
    """Take out of each face the states that barely tilt it, if that costs next to no volume."""
    effect = np.abs(shape.normals) * np.ptp(shape.vertices, axis=0)
    slight = (effect < 0.005 * effect.max(axis=1, keepdims=True)) & (effect > 0)
    slight &= (shape.offsets < shape.caps)[:, None]
    if not slight.any():
        return shape
    normals = np.where(slight, 0.0, shape.normals)
    found = close(probe, normals, shape.offsets, shape.caps, shape.drift, 0.002, 10)
    return found if found is not None and found.volume > 0.98 * shape.volume else shape
