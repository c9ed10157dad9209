import pytest

import bayesmeth as bm
from bayesmeth.model.spec import as_model

TEXT = """\
[response]
family = "binomial"

[covariates]
formula = "a * b"
inclusion = { beta = [1, 4] }
max_terms = 2
heredity = "strong"

[[latent]]
kind = "iid"

[[latent]]
kind = "ar"
order = 2

[[latent]]
kind = "ou"

[structures]
none = 1
"IID+ar2" = 3
ou = 0.5
"""


def test_alternatives_round_trip_and_one_can_be_chosen():
    model = bm.Model.from_toml(TEXT)
    assert model.structures == (("none", 1), ("ar2 + iid", 3), ("ou", 0.5))
    assert bm.Model.from_toml(model.to_toml()) == model == model.with_terms("a * b")
    chosen = model.with_structure("iid + ar2")
    assert (chosen.process.order, chosen.iid.kind, chosen.structures) == (2, "iid", ())
    assert chosen.with_structure("ar2 + iid") == chosen
    assert model.with_structure("none").latent == ()
    with pytest.raises(bm.InputError, match="no structure 'ou \\+ iid'"):
        model.with_structure("ou + iid")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ou = 0.5", "ou = 0", "line 23: structures.ou: expected a positive number"),
        ("ou = 0.5", "uo = 1", "line 23.*not a part of a structure"),
        ("ou = 0.5", '"ou + ou" = 1', "has a part twice"),
        ("ou = 0.5", '"ar2 + iid" = 1', "listed twice"),
        ("ou = 0.5", "", "none of them uses ou"),
        ("order = 2", "order = 3", 'ar2 is not defined; add .* "ar" and order = 2'),
        ('kind = "ou"', 'kind = "iid"', "two tables for iid"),
        (TEXT[TEXT.index("[structures]") :], '[[latent]]\nkind = "ar"', "list alternatives under"),
        ("[1, 4]", "[1, 0]", "line 6.*positive"),
        ("[1, 4]", "[1, 4], a = 0.5", "no other key"),
        ("max_terms = 2", "max_terms = 0", "1 or more"),
        ("max_terms = 2", "max_leaves = 7", "2 to 6"),
        ('"strong"', "true", '"strong" or "weak"'),
        ("max_terms = 2", 'always = ["a", "a:b"]', "'a:b' needs 'a' and 'b'"),
    ],
)
def test_a_mistake_is_named(old, new, message):
    with pytest.raises(bm.InputError, match=message):
        bm.Model.from_toml(TEXT.replace(old, new))


def test_only_select_takes_alternatives():
    model = as_model("paper-structures")
    assert model.with_structure("rw1 + iid") == as_model("paper")
    with pytest.raises(bm.InputError, match="12 latent structures, which only select weighs"):
        bm.evidence(model, bm.simulate(50, seed=1))
