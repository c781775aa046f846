"""The kernels. This is the only module that imports Triton.

Triton would compile a kernel again whenever a number is 1, or a number or an address is or is not a
multiple of 16. That is turned off, so the variant that passed its trial is the one that runs.
"""

from __future__ import annotations

import triton
import triton.language as tl


@triton.jit(do_not_specialize=["side", "depth", "line", "stride"])
def product(
    left: tl.tensor,
    right: tl.tensor,
    addend: tl.tensor,
    scale: tl.tensor,
    out: tl.tensor,
    side: tl.int64,
    depth: tl.int64,
    line: tl.int64,
    stride: tl.int64,
    a: tl.float32,
    b: tl.float32,
    c: tl.float32,
    BY_ROWS: tl.constexpr,
    MULTIPLE: tl.constexpr,
    TILE: tl.constexpr,
    STEP: tl.constexpr,
) -> None:
    """Compute a lower tile of a·L·Rᵀ + b·scale·D + c·I, and store it in both triangles.

    L and R are side × depth. Their rows are `line` apart, or else their columns are, and their
    matrices are `stride` apart. Those four numbers come divided by MULTIPLE, which shows the
    compiler that it may move that many entries at once. Without D, the result is L·Rᵀ.
    """
    unit = tl.cast(MULTIPLE, tl.int64)  # Triton's interpreter does not read the annotations.
    side, depth, line, stride = side * unit, depth * unit, line * unit, stride * unit
    tiles = tl.cdiv(side, TILE).to(tl.int32)
    member, place = tl.program_id(0) // (tiles * tiles), tl.program_id(0) % (tiles * tiles)
    # Tiles that run at the same time then share their operands in the cache.
    i, j = tl.swizzle2d(place // tiles, place % tiles, tiles, tiles, 8)
    if j > i:
        return
    # Only a tile's corner has 64 bits. Offsets from it have 32, which spares registers.
    member, top, first = member.to(tl.int64), i.to(tl.int64) * TILE, j.to(tl.int64) * TILE
    rows, cols, terms = tl.arange(0, TILE)[:, None], tl.arange(0, TILE)[None, :], tl.arange(0, STEP)
    across, along = (line.to(tl.int32), 1) if BY_ROWS else (1, line.to(tl.int32))
    left += member * stride + top * across
    right += member * stride + first * across
    in_rows, in_cols = rows < (side - top).to(tl.int32), cols < (side - first).to(tl.int32)
    sums = tl.zeros((TILE, TILE), tl.float32)
    for done in range(0, depth.to(tl.int32), STEP):
        inside = terms < depth.to(tl.int32) - done
        x = tl.load(left + (rows * across + terms[None, :] * along), in_rows & inside[None, :], 0.0)
        y = tl.load(
            right + (cols * across + terms[:, None] * along), in_cols & inside[:, None], 0.0
        )
        sums = tl.dot(x, y, sums)
        left += STEP * along
        right += STEP * along

    corner, wanted, n = (member * side + top) * side + first, in_rows & in_cols, side.to(tl.int32)
    if addend is not None:
        if scale is not None:
            b *= tl.load(scale + member)
        d = tl.load(addend + corner + (rows * n + cols), wanted, 0.0).to(tl.float32)
        sums = a * sums + b * d
        if i == j:
            sums += tl.where(rows == cols, c, 0.0)
    result = sums.to(out.dtype.element_ty)
    tl.store(out + corner + (rows * n + cols), result, wanted)
    if j < i:
        tl.store(out + (member * side + first) * side + top + (cols * n + rows), result, wanted)


@triton.jit(
    do_not_specialize=["member", "height", "width"],
    do_not_specialize_on_alignment=["target", "source", "keep", "take", "by_row", "by_column"],
)
def blend(
    target: tl.tensor,
    source: tl.tensor,
    keep: tl.tensor,
    take: tl.tensor,
    by_row: tl.tensor,
    by_column: tl.tensor,
    member: tl.int64,
    height: tl.int64,
    width: tl.int64,
    SCRAMBLER: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Replace a tile of T by keep·T + take·S. With hashes, it is rounded at random."""
    rows, cols = _tile(width, ROWS, COLUMNS)
    places, wanted = rows * width + cols, (rows < height) & (cols < width)
    share = tl.load(take + member)
    old = tl.load(target + places, wanted, 0.0).to(tl.float32)
    term = tl.load(source + places, wanted, 0.0).to(tl.float32)
    term = tl.where(share == 0, 0.0, term)  # Zero times NaN is NaN.
    new = tl.fma(term, share, old * tl.load(keep + member))
    _store(target, new, by_row, by_column, member, rows, cols, height, width, SCRAMBLER)


_ADAMW_POINTERS = ["weight", "gradient", "first", "second", "factors"]
_ADAMW_POINTERS += [f"{each}_by_{side}" for each in "wmv" for side in ("row", "column")]


@triton.jit(
    do_not_specialize=["member", "height", "width"], do_not_specialize_on_alignment=_ADAMW_POINTERS
)
def adamw(
    weight: tl.tensor,
    gradient: tl.tensor,
    first: tl.tensor,
    second: tl.tensor,
    factors: tl.tensor,
    w_by_row: tl.tensor,
    w_by_column: tl.tensor,
    m_by_row: tl.tensor,
    m_by_column: tl.tensor,
    v_by_row: tl.tensor,
    v_by_column: tl.tensor,
    first_share: tl.float32,
    second_share: tl.float32,
    beta2: tl.float32,
    eps: tl.float32,
    member: tl.int64,
    height: tl.int64,
    width: tl.int64,
    SCRAMBLER: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
) -> None:
    """Take AdamW's step on a tile: see `operators.adamw`."""
    factors += tl.cast(member, tl.int64) * 3
    correction = tl.load(factors + tl.cast(2, tl.int64))
    if correction == 0:
        return
    rows, cols = _tile(width, ROWS, COLUMNS)
    places, wanted = rows * width + cols, (rows < height) & (cols < width)
    w = tl.load(weight + places, wanted, 0.0).to(tl.float32)
    g = tl.load(gradient + places, wanted, 0.0).to(tl.float32)
    m = tl.load(first + places, wanted, 0.0).to(tl.float32)
    v = tl.load(second + places, wanted, 1.0).to(tl.float32)
    m += (g - m) * first_share
    v = v * beta2 + g * second_share * g
    change = tl.div_rn(m, tl.sqrt_rn(v) * correction + eps)
    w = tl.fma(change, tl.load(factors + tl.cast(1, tl.int64)), w * tl.load(factors))
    _store(weight, w, w_by_row, w_by_column, member, rows, cols, height, width, SCRAMBLER)
    _store(first, m, m_by_row, m_by_column, member, rows, cols, height, width, SCRAMBLER)
    _store(second, v, v_by_row, v_by_column, member, rows, cols, height, width, SCRAMBLER)


@triton.jit
def _tile(width: tl.tensor, ROWS: tl.constexpr, COLUMNS: tl.constexpr):  # type: ignore[no-untyped-def]  # noqa: ANN202
    """Return this program's rows and columns."""
    across = tl.cdiv(width, COLUMNS).to(tl.int32)
    rows = (tl.program_id(0) // across).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    cols = (tl.program_id(0) % across).to(tl.int64) * COLUMNS + tl.arange(0, COLUMNS)[None, :]
    return rows, cols


@triton.jit
def _store(
    target: tl.tensor,
    new: tl.tensor,
    by_row: tl.tensor,
    by_column: tl.tensor,
    member: tl.tensor,
    rows: tl.tensor,
    cols: tl.tensor,
    height: tl.tensor,
    width: tl.tensor,
    SCRAMBLER: tl.constexpr,
) -> None:
    """Store a tile. With hashes it is rounded at random, as by `precision.round_at_random`."""
    if by_row is not None:
        noise = tl.load(by_row + member * height + rows, rows < height, 0)
        noise ^= tl.load(by_column + member * width + cols, cols < width, 0)
        # In 64 bits, since Triton's debug mode refuses a product that wraps.
        noise = noise.to(tl.int64) * SCRAMBLER & 0xFFFFFFFF
        if target.dtype.element_ty == tl.float16:
            lift = tl.where(tl.abs(new) < 2.0**-14, tl.where(new < 0, -(2.0**-14), 2.0**-14), 0.0)
            bits = ((new + lift).to(tl.int32, bitcast=True) + (noise >> 19)).to(tl.int32)
            rounded = (bits & -0x2000).to(tl.float32, bitcast=True) - lift
        else:
            bits = (new.to(tl.int32, bitcast=True) + (noise >> 16)).to(tl.int32)
            rounded = (bits & -0x10000).to(tl.float32, bitcast=True)
        new = tl.where(new == new, rounded, new)
    wanted = (rows < height) & (cols < width)
    tl.store(target + (rows * width + cols), new.to(target.dtype.element_ty), wanted)
