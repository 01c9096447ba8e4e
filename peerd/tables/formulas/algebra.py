"""R's operators on lists of terms. A term is a set of variables, as the bits of a number."""

from collections.abc import Callable, Iterable

from peerd.core.limits import MAX_TERMS

_MOST_PRODUCTS = 2 * MAX_TERMS**2  # in one formula, so that a long one ends at once too


class Algebra:
    """The terms keep R's order. `refuse` makes an error of a problem."""

    def __init__(self, refuse: Callable[[str], Exception]) -> None:
        self._refuse, self._products = refuse, 0

    def apply(self, operator: str, left: list[int], right: list[int]) -> list[int]:
        if operator == "-":
            removed = set(right)
            return [term for term in left if term not in removed]
        products = [] if operator == "+" else self._cross(left, right)
        return products if operator == ":" else self._distinct([*left, *right, *products])

    def power(self, terms: list[int], exponent: int) -> list[int]:
        result = terms
        for _ in range(min(exponent, len(terms)) - 1):
            result = self._cross(terms, result)
        return result

    def _cross(self, left: list[int], right: list[int]) -> list[int]:
        self._products += len(left) * len(right)
        if self._products > _MOST_PRODUCTS:
            raise self._refuse("the formula takes too long to multiply out")
        return self._distinct(a | b for a in left for b in right)

    def _distinct(self, terms: Iterable[int]) -> list[int]:
        found: dict[int, None] = {}
        for term in terms:
            found[term] = None
            if len(found) > MAX_TERMS:
                raise self._refuse(f"the formula has more than {MAX_TERMS:,} terms")
        return list(found)
