"""Whatever its bytes, a model file gives a model that round-trips, or a one-line InputError."""

import random

import pytest

import bayesmeth as bm
from bayesmeth._design.build import prepare
from bayesmeth._files import shipped
from tests.io.test_fuzz import SEEDS, mutated

pytestmark = pytest.mark.filterwarnings("error", "ignore::bayesmeth.BayesmethWarning")

EVERY_KEY = """version = 1
[response]
family = "poisson"
value = "methylated"
exposure = "total"
[covariates]
formula = "CG * context + log(DIST) + I(EXPR > 3)"
precision = { pc = [1, 0.01] }
intercept = { precision = 0.01 }
inclusion = { CG = 0.2 }
always = ["context"]
[[latent]]
kind = "ar"
order = 2
pacf = [0.9, -0.2]
by = ["chrom"]
precision = 3
"""
VALUES = [
    *("0", "-1", "1e308", "1e-320", "inf", "nan", "true", "9" * 5000, "0x10", "1979-05-27"),
    *('""', '"pos"', '"ou"', '"\\u0000"', '"a\\nb"', '"(("', '"CG:CG"', '"log(CG)"', '"CG**99"'),
    *('"I(9**9**9)"', f'"{"(" * 2000}"', '"."', '"CG ~ CHG"', '"0"', '"`"', '"C(context)"'),
    *("[]", "[[]]", "[1, 2, 3, 4]", '["pos", "pos"]', '[1, "a"]', "[" * 2000, "{}", "{ a = 1 }"),
    *("{ gamma = 1 }", "{ gamma = [0, 0] }", "{ pc = [1, 1] }", "{ gamma = [1, 1], pc = [1] }"),
]


def with_another_value(text, rng):
    """Most damage to the bytes ends at the TOML syntax. This reaches what lies behind it."""
    lines = text.splitlines()
    at = rng.choice([index for index, line in enumerate(lines) if " = " in line])
    lines[at] = f"{lines[at].partition(' = ')[0]} = {rng.choice(VALUES)}"
    return "\n".join(lines).encode()


def test_model_files(tmp_path):
    texts = [EVERY_KEY, *(file.read_text() for file in sorted(shipped("models").glob("*.toml")))]
    sites, path = bm.annotate(bm.simulate(30, seed=1)), tmp_path / "model.toml"
    prepare(bm.Model.from_toml(EVERY_KEY), sites)
    accepted = refused = 0
    for seed in range(10 * len(SEEDS)):
        rng = random.Random(seed)
        text = rng.choice(texts)
        path.write_bytes(with_another_value(text, rng) if seed % 2 else mutated(text.encode(), rng))
        try:
            model = bm.Model.from_toml(path)
            assert bm.Model.from_toml(model.to_toml()) == model, seed
            prepare(model, sites)
            accepted += 1
        except bm.InputError as error:
            assert len(str(error).splitlines()) == 1 and len(str(error)) < 700, seed
            refused += 1
    assert min(accepted, refused) > len(SEEDS) / 2
