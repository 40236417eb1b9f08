"""The verdict's checks, as the first screen of a report shows them."""

from typing import Any

from pyident.analyses.reliability import Reliability

# Most checks are named after the fault that they look for, which a tick would seem to confirm.
PASSED = {
    "integration": "accurate integration",
    "jump": "no jump",
    "kink": "no kink",
    "offset": "converged",
    "saddle": "no saddle",
    "run_off": "no run-off",
    "other_starts": "no better start found",
    "undetermined": "full rank",
    "no_dof": "degrees of freedom",
    "on_bounds": "not all on bounds",
    "radii": "radii agree",
    "hessian_error": "stable Hessian",
    "constant": "no worse than a constant",
    "exact_values": "few exact values",
    "prior_conflict": "no conflict with priors",
    "input_conflict": "no conflict with inputs",
    "chi_square": "χ²",
    "outlier": "no outlier",
    "lack_of_fit": "no lack of fit",
    "short_series": "long enough series",
    "noise_memory": "short noise memory",
    "noise_shape": "noise shape",
    "serial_correlation": "no serial correlation",
    "trend": "no trend",
    "shared_start": "no shared start",
    "unequal_noise": "even noise",
    "shared_error": "no shared error",
}


def checks_of(test: Reliability) -> list[dict[str, Any]]:
    """Those that failed come first."""
    ordered = test.checks.sort_values("passed", kind="stable")
    return [
        {
            "name": str(name).replace("_", " "),
            "figures": f"{figure:.3g}, limit {limit:.3g}",
            "passed": passed and PASSED.get(name, name),
        }
        for name, figure, limit, passed in ordered.itertuples()
    ]
