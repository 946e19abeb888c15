"""Nearest neighbours from a k-d tree for each batch."""

import numpy as np
import torch
from torch import Tensor

from forestseg.ops.backends.fused.kernel import array, in_threads, kernel

_LEAF = 32  # points at most
_DEEPEST = 1024  # each level halves a box's longest side, which float32 allows under 300 times an axis
_ROW_BITS = 32


def nearest(
    xyz: Tensor, k: int, query: Tensor, batch: Tensor | None, query_batch: Tensor | None, limit: float
) -> tuple[Tensor, Tensor]:
    """(Q, k) index and distance of the nearest float32 points; -1 and inf well beyond `limit`."""
    if batch is None or query_batch is None:
        order, ends, root = np.arange(len(xyz)), np.array([len(xyz)]), np.zeros(len(query), np.int64)
    else:
        ordered, rows = (batch, torch.arange(len(xyz), device="cpu"))
        if bool((batch[1:] < batch[:-1]).any()):
            ordered, rows = batch.sort(stable=True)
        batches, sizes = ordered.unique_consecutive(return_counts=True)
        found = torch.searchsorted(batches, query_batch.contiguous()).clamp_(max=len(batches) - 1)
        root = array(found.masked_fill_(batches.index_select(0, found) != query_batch, -1))
        order, ends = array(rows), array(sizes.cumsum(0))
    # A point is x, y, z and the bits of its row.
    points = np.zeros((len(xyz), 4), np.float32)
    points[:, : xyz.shape[1]] = array(xyz).take(order, 0)
    points.view(np.uint32)[:, 3] = order
    boxes, links = np.empty((2 * len(xyz), 6), np.float32), np.empty((2 * len(xyz), 2), np.uint32)
    _build(points, points.view(np.uint64), ends, boxes, links)

    columns, names = np.ascontiguousarray(points[:, :3].T), points.view(np.uint32)[:, 3].astype(np.int64)
    turn = names if query is xyz else np.arange(len(query))  # close queries in turn stay in the cache
    at = array(torch.nn.functional.pad(query, (0, 1)) if query.shape[1] == 2 else query)
    bound = np.float32(min(limit * limit * 1.001 + 1e-24, torch.finfo(xyz.dtype).max)).view(np.int32)
    index = torch.empty(len(query), k, dtype=torch.int64, device="cpu")
    distance = xyz.new_empty(len(query), k)
    tree, results = (columns, names, boxes, links), (index.numpy(), distance.numpy())
    in_threads(_search, len(query), *tree, at, root, turn, int(bound) << _ROW_BITS, *results)
    return index, distance


@kernel
def _build(
    points: np.ndarray, words: np.ndarray, ends: np.ndarray, boxes: np.ndarray, links: np.ndarray
) -> None:
    """Sort the points, which `words` views as integers, into leaves. The first nodes are the roots.

    A node gets its box, and as its link the run of points of a leaf, or else its first child and 0.
    """
    count, node = len(ends), 0
    for root in range(count):
        links[root, 0], links[root, 1] = ends[root - 1] if root else 0, ends[root]
    while node < count:
        start, stop = np.uint64(links[node, 0]), np.uint64(links[node, 1])
        x0 = y0 = z0 = np.float32(np.inf)
        x1 = y1 = z1 = np.float32(-np.inf)
        for row in range(start, stop):
            x, y, z = points[row, 0], points[row, 1], points[row, 2]
            x0, y0, z0, x1, y1, z1 = min(x0, x), min(y0, y), min(z0, z), max(x1, x), max(y1, y), max(z1, z)
        box = boxes[node]
        box[0], box[1], box[2], box[3], box[4], box[5] = x0, y0, z0, x1, y1, z1
        if stop - start > _LEAF:
            axis = 0 if x1 - x0 >= max(y1 - y0, z1 - z0) else 1 if y1 - y0 >= z1 - z0 else 2
            middle, cut = (np.float64(box[axis]) + box[axis + 3]) / 2, start
            for row in range(start, stop):  # with no branch, which a processor could not foretell
                lower = points[row, axis] < middle
                words[row, 0], words[cut, 0] = words[cut, 0], words[row, 0]
                words[row, 1], words[cut, 1] = words[cut, 1], words[row, 1]
                cut += np.uint64(lower)
            if cut == start:  # all are copies of one point
                cut += (stop - start) >> np.uint64(1)
            links[node, 0], links[node, 1] = count, 0
            links[count, 0], links[count, 1], links[count + 1, 0], links[count + 1, 1] = start, cut, cut, stop
            count += 2
        node += 1


@kernel
def _search(
    start: int,
    stop: int,
    columns: np.ndarray,
    names: np.ndarray,
    boxes: np.ndarray,
    links: np.ndarray,
    at: np.ndarray,
    root: np.ndarray,
    turn: np.ndarray,
    bound: int,
    index: np.ndarray,
    distance: np.ndarray,
) -> None:
    """A candidate is one integer: the bits of its squared distance, which sort as it does, above its row."""
    k, zero, one = np.uint64(index.shape[1]), np.float32(0), np.uint64(1)
    best, close = np.empty(index.shape[1], np.int64), np.empty(_LEAF + 1, np.int64)
    stack, gaps = np.empty(_DEEPEST, np.uint32), np.empty(_DEEPEST, np.float32)
    for number in range(start, stop):
        row = np.uint64(turn[number])
        x, y, z = at[row, 0], at[row, 1], at[row, 2]
        worst, held, reach = bound, np.uint64(0), np.int32(bound >> _ROW_BITS).view(np.float32)
        stack[0], gaps[0], top = root[row], zero, np.uint64(root[row] >= 0)
        while top:
            top -= one
            if not gaps[top] < reach:
                continue
            first, last = np.uint64(links[stack[top], 0]), np.uint64(links[stack[top], 1])
            if not last:
                for side in range(np.uint64(2)):
                    child = first + side
                    dx = max(max(boxes[child, 0] - x, x - boxes[child, 3]), zero)
                    dy = max(max(boxes[child, 1] - y, y - boxes[child, 4]), zero)
                    dz = max(max(boxes[child, 2] - z, z - boxes[child, 5]), zero)
                    gaps[top + side] = dx * dx + dy * dy + dz * dz
                left, right = gaps[top], gaps[top + one]
                stack[top], stack[top + one] = (
                    first + np.uint64(left <= right),
                    first + np.uint64(left > right),
                )
                gaps[top], gaps[top + one] = max(left, right), min(left, right)
                top += one + one
                continue
            count = np.uint64(0)
            for point in range(first, last):
                dx, dy, dz = columns[0, point] - x, columns[1, point] - y, columns[2, point] - z
                bits = np.float32(dx * dx + dy * dy + dz * dz).view(np.int32)
                close[count] = candidate = np.int64(bits) << _ROW_BITS | names[point]
                count += np.uint64(candidate < worst)
            for place in range(count):
                candidate = close[place]
                for rank in range(held):
                    best[rank], candidate = min(best[rank], candidate), max(best[rank], candidate)
                if held < k:
                    best[held], held = candidate, held + one
            if held == k:
                worst = best[k - one]
                reach = np.int32(worst >> _ROW_BITS).view(np.float32)
        for rank in range(k):
            squared = np.int32(best[rank] >> _ROW_BITS).view(np.float32)
            index[row, rank] = best[rank] & ((1 << _ROW_BITS) - 1) if rank < held else -1
            distance[row, rank] = np.sqrt(squared) if rank < held else np.inf
