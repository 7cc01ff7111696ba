"""What a field may measure, in the words of the SACC format."""

from collections.abc import Mapping

from .._core.errors import InputError, suggest

#: What a field may measure, and the spin of that quantity.
QUANTITIES = {
    "galaxy_density": 0,
    "galaxy_convergence": 0,
    "galaxy_shear": 2,
    "cluster_density": 0,
    "cmb_temperature": 0,
    "cmb_polarization": 2,
    "cmb_convergence": 0,
    "cmb_tSZ": 0,
    "cmb_kSZ": 0,
}


def check_quantities(quantities: Mapping[str, str], spins: Mapping[str, int]) -> None:
    """Refuse quantities that SACC does not know, or that have another spin than their field."""
    if not isinstance(quantities, Mapping):
        raise InputError(f'quantities must be like {{"g": "galaxy_density"}}, not {quantities!r}')
    for name, quantity in quantities.items():
        if name not in spins:
            raise InputError(
                f"quantities names {name!r}, which is no field: {suggest(name, spins)}"
            )
        possible = [known for known, spin in QUANTITIES.items() if spin == spins[name]]
        if quantity not in possible:
            raise InputError(
                f"the spin-{spins[name]} field {name!r} cannot be {quantity!r}: {suggest(quantity, possible)}"
            )
