"""Separate the variables of a formula: f(x, t) = Σₖ gₖ(t) hₖ(x)."""

from gofd_mpi.common.programs import Routine, Term

#: The pairs (gₖ, hₖ), where gₖ depends on t alone and hₖ does not depend on t.
Products = list[tuple[Term, Term]]


def separate(term: Term, max_products: int) -> Products | None:
    """Return the term as a sum of up to `max_products` products, or None if none is found."""
    one = term.program.leaf(1)
    names: dict[int, set[str]] = {}
    sums: dict[int, Products | None] = {}
    for part in Routine([term]).terms:
        own = {part.symbol} if isinstance(part.symbol, str) and not part.operands else set()
        names[part.index] = own.union(*(names[x.index] for x in part.operands))
        if "t" not in names[part.index]:
            sums[part.index] = [(one, part)]
        elif names[part.index] == {"t"}:
            sums[part.index] = [(part, one)]
        else:
            operands = [sums[x.index] or [] for x in part.operands]
            found = _combined(part.symbol, operands) if all(operands) else []
            sums[part.index] = found if 0 < len(found) <= max_products else None
    return sums[term.index]


def _combined(name: str | float, operands: list[Products]) -> Products:
    match name, operands:
        case "add", [a, b]:
            return a + b
        case "subtract", [a, b]:
            return a + [(-time, space) for time, space in b]
        case "negative", [a]:
            return [(-time, space) for time, space in a]
        case "multiply", [a, b]:
            return [(f * g, p * q) for f, p in a for g, q in b]
        case "divide", [a, [(g, q)]]:
            return [(f.apply("divide", g), p.apply("divide", q)) for f, p in a]
        case "logical_and", [[(f, p)], [(g, q)]]:
            return [(f.apply("logical_and", g), p.apply("logical_and", q))]
    return []
