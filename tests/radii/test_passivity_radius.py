import control as ct
import numpy as np
import oracles
import pytest
from builders import FIELDS, KINDS, changed, s, stable, with_margin, with_mass
from evidence import check_passivity_witness
from pytest import approx

import control_radii as cr

F2 = cr.examples.fazzi()
BLOCKS = ["A", "B", "C", "D", "AB", "CD", "AC", "BD", "ABCD"]


def passive(seed, kind, dt=0, n=4, **options):
    return with_margin(stable(np.random.default_rng(seed), n, dt=dt, **options), kind, 0.2)


def allowed(letters, n=4, m=2):
    chosen = np.array([letter in letters for letter in "ABCD"]).reshape(2, 2)
    return np.repeat(np.repeat(chosen, [n, m], 0), [n, m], 1)


@pytest.mark.parametrize(
    ("sys", "value"),
    [
        (ct.ss(-1, 1, 1, 1), 1),
        (ct.ss(-1, 4, 0.25, 1), 8 / 17),
        (ct.ss([[-1, 2], [-3, -0.5]], [[1], [0.5]], [[1, 1]], 0.6), 0.34031428),
    ],
)
@pytest.mark.parametrize("norm", [2, "fro"])
def test_known_values(sys, value, norm):
    radius = cr.passivity_radius(sys, norm=norm)
    assert radius.exact
    assert radius.value == approx(value, rel=3e-8)
    check_passivity_witness(sys, radius, "positive_real", norm=norm)


@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("norm", [2, "fro"])
def test_fazzi_example(field, norm):
    radius = cr.passivity_radius(F2, kind="bounded_real", field=field, norm=norm)
    assert (radius.value, radius.frequency, radius.exact) == (approx(0.1631879, abs=1e-7), 0, True)
    check_passivity_witness(F2, radius, "bounded_real", field, norm)


def test_hamiltonian_margin():
    radius = cr.passivity_radius(
        F2, kind="bounded_real", field="real", norm="fro", hamiltonian_margin=0.01
    )
    assert radius.value == approx(0.1631098, abs=1e-7)
    assert np.linalg.norm(radius.perturbation) == approx(radius.value)
    assert oracles.hamiltonian_margin(radius.system, "bounded_real") == approx(0.01, rel=1e-4)
    assert not radius.exact


@pytest.mark.slow
@pytest.mark.parametrize("letters", BLOCKS)
@pytest.mark.parametrize("kind", KINDS)
def test_sub_blocks(letters, kind):
    seed = BLOCKS.index(letters)
    sys = passive(seed, kind, dt=seed % 2)
    radii = [cr.passivity_radius(sys, kind=kind, field=field, perturb=letters) for field in FIELDS]
    radii.append(cr.passivity_radius(sys, kind=kind, field="real", norm="fro", perturb=letters))
    for radius, field, norm in zip(radii, [*FIELDS, "real"], [2, 2, "fro"], strict=True):
        check_passivity_witness(sys, radius, kind, field, norm)
        assert not radius.perturbation[~allowed(letters)].any()
    assert radii[0].exact
    assert radii[0].lower <= radii[1].value <= radii[2].value * (1 + 1e-8)
    assert radii[1].lower >= 0.95 * radii[1].value
    assert radii[2].lower == approx(radii[1].lower)
    assert radii[2].value <= np.linalg.norm(radii[1].perturbation) * (1 + 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_nearby_real_change_is_smaller(seed):
    kind, rng = KINDS[seed % 2], np.random.default_rng(seed)
    sys = passive(seed, kind, dt=seed // 2, n=3)
    for norm in (2, "fro"):
        radius = cr.passivity_radius(sys, kind=kind, field="real", norm=norm)
        for _ in range(15):
            trial = radius.perturbation + 0.03 * radius.value * rng.normal(size=(5, 5))
            trial *= radius.value * (1 - 1e-6) / np.linalg.norm(trial, norm)
            assert oracles.least_margin(changed(sys, trial), kind, 60, 2) > 0


@pytest.mark.slow
@pytest.mark.parametrize("field", FIELDS)
@pytest.mark.parametrize("norm", [2, "fro"])
def test_masks_and_letters_that_are_no_block(field, norm):
    sys = passive(1, "positive_real")
    whole = cr.passivity_radius(sys, field=field)
    for perturb in ("AD", np.random.default_rng(0).random((6, 6)) < 0.4):
        radius = cr.passivity_radius(sys, field=field, norm=norm, perturb=perturb)
        check_passivity_witness(sys, radius, "positive_real", field, norm)
        mask = allowed(perturb) if isinstance(perturb, str) else perturb
        assert not radius.perturbation[~mask].any()
        assert radius.lower >= whole.lower * (1 - 1e-8)


def test_single_entry_against_bisection():
    sys, mask = passive(2, "positive_real"), np.zeros((6, 6), bool)
    mask[1, 2] = True

    def first_harm(sign):
        low, high = 0.0, 50.0
        for _ in range(32):
            trial = changed(sys, sign * (low + high) / 2 * mask)
            is_fine = (
                oracles.depth(trial) > 0 and oracles.least_margin(trial, count=80, refine=2) > 0
            )
            low, high = ((low + high) / 2, high) if is_fine else (low, (low + high) / 2)
        return high

    radius = cr.passivity_radius(sys, field="real", perturb=mask)
    assert radius.value == approx(min(first_harm(1), first_harm(-1)), rel=1e-6)
    assert radius.lower == approx(radius.value, rel=1e-6)


@pytest.mark.slow
def test_user_structures():
    sys = passive(3, "positive_real")
    doubled = cr.Structure(lambda Z: 2 * Z, lambda M: 2 * M, (6, 6))
    plain = cr.passivity_radius(sys, field="real", norm="fro")
    radius = cr.passivity_radius(sys, field="real", norm="fro", perturb=doubled)
    assert (radius.value, radius.lower) == approx((plain.value / 2, plain.lower / 2), rel=1e-6)
    assert radius.perturbation == approx(2 * radius.parameters)
    weighted = cr.passivity_radius(sys, field="real", norm="fro", perturb=cr.Structure.gramian(sys))
    assert np.linalg.norm(weighted.perturbation[4:] @ oracles.h2_weight(sys)) == approx(
        weighted.value
    )
    assert oracles.least_margin(weighted.system) == approx(0, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_mass_matrix_and_complex_data(kind):
    sys = with_mass(passive(4, kind, is_complex=True), np.random.default_rng(0))
    for field in FIELDS:
        check_passivity_witness(sys, cr.passivity_radius(sys, kind=kind, field=field), kind, field)
    values = oracles.complex_passivity_values(sys, oracles.grid(sys, 60), kind)
    assert cr.passivity_radius(sys, kind=kind).lower * values.max() <= 1 + 1e-9


@pytest.mark.parametrize("field", FIELDS)
def test_many_states(field):
    sys = passive(5, "bounded_real", n=30, p=2, m=3)
    radius = cr.passivity_radius(sys, kind="bounded_real", field=field)
    assert radius.exact
    check_passivity_witness(sys, radius, "bounded_real", field)
    if field == "complex":
        near = radius.frequency * np.array([0.99, 1, 1.01])
        values = oracles.complex_passivity_values(sys, near, "bounded_real")
        assert 1 / values.max() == approx(radius.value, rel=1e-7)


def test_models_without_a_margin():
    assert "not passive" in cr.passivity_radius(1 / (s + 1) ** 2).reason
    lag = ct.ss(-1, 1, 1, 0)
    assert cr.passivity_radius(lag).value == 0
    # D = 0 leaves no margin at infinity, but A alone cannot use that up.
    assert cr.passivity_radius(lag, perturb="A", field="real").lower == approx(1)
    radius = cr.passivity_radius(lag, perturb="C")
    assert radius.lower == 0
    assert radius.value < 1e-4


def test_transfer_function_names_its_realization():
    radius = cr.passivity_radius((s + 2) / (s + 1))
    assert radius.value == approx(1)
    assert "minimal, balanced" in str(radius)
