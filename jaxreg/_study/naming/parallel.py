"""The words for groups whose lines are taken to be parallel, as in the classic ANCOVA."""

from jaxreg._study.naming.groups import Naming


class ParallelNaming(Naming):
    """The gap is then one number, the difference between the adjusted means."""

    leading_effect = "ancova"

    @property
    def titles(self) -> dict[str, str]:
        return super().titles | {"ancova": "adjusted difference"}

    def title(self, y: str) -> str:
        return f"{super().title(y)}, with parallel {self.line}s"

    def regressors(self) -> tuple[str, str]:
        x, _ = super().regressors()
        part = "combination" if self._roles.crossed else "level"
        shape = "natural cubic spline" if self._spec.curve == "spline" else self._spec.curve
        common = shape if self._spec.bends else "set of slopes" if self._spec.multiple else "slope"
        return (
            x,
            f", with one {common} and an intercept for each {part} of {self.compared} (ANCOVA)",
        )

    @property
    def average_definition(self) -> str:
        return (
            "Each term was tested given all the others (type III). A second model, with a "
            f"{self.slope} for each group, tested that the {self.line}s are parallel."
        )

    def leading_test(self, has_only_slopes: bool) -> tuple[str, str]:
        if has_only_slopes:
            return super().leading_test(has_only_slopes)
        return "equal_adjusted_means", "the adjusted means differ"

    @property
    def counted_gap(self) -> str:
        return "the adjusted difference"

    def leading_column(self, has_only_slopes: bool) -> tuple[str, str]:
        if has_only_slopes:
            return super().leading_column(has_only_slopes)
        return "difference", "The adjusted means' difference is"
