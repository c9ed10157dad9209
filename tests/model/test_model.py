import pickle
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bayesmeth import InputError, Model
from bayesmeth._arguments import as_seed, thread_count
from bayesmeth.model.spec import as_model

TEXT = """\
# Modèle
[response]
family = "binomial"
min_trials = 3

[covariates]
formula = "CG + `gene body` + CG:CODE"
inclusion = { CG = 0.9, "CODE:CG" = 0.1 }
always = ["gene body"]

[[latent]]
kind = "iid"
precision = { pc = [1, 0.01] }

[[latent]]
kind = "ar"
order = 2
by = ["chrom", "strand"]
precision = { gamma = [1, 5e-5] }
"""

positive = st.floats(1e-12, 1e12)
probability = st.floats(1e-6, 0.999)
name = st.text(min_size=1).filter(str.strip)
precision = st.one_of(
    positive,
    st.fixed_dictionaries({"gamma": st.tuples(positive, positive)}),
    st.fixed_dictionaries({"pc": st.tuples(positive, probability)}),
)


def table(key, value, required=None, **optional):
    return st.fixed_dictionaries({key: st.just(value), **(required or {})}, optional=optional)


chain = {"over": name, "by": name | st.lists(name, max_size=2), "precision": precision}
process = st.one_of(
    table("kind", "rw1", **chain),
    table("kind", "ou", decay=positive, **chain),
    table("kind", "ar", order=st.integers(1, 3), **chain),
    table("kind", "ar", pacf=st.lists(st.floats(-0.99, 0.99), min_size=1, max_size=3), **chain),
)
models = st.builds(
    lambda response, covariates, process, iid: Model(
        response=response, covariates=covariates, latent=process + iid
    ),
    st.one_of(
        table("family", "binomial", successes=name, min_trials=st.integers(1, 9)),
        table("family", "poisson", {"value": name}, exposure=name),
        table("family", "gaussian", {"value": name}, precision=precision),
    ),
    table(
        "formula",
        "a * `b c`",
        precision=precision,
        intercept=st.just("flat") | st.fixed_dictionaries({"precision": positive}),
        inclusion=probability | st.dictionaries(st.sampled_from(["a", "a:b c"]), probability),
        always=st.sampled_from([[], "a", ["b c", "a"]]),
    ),
    st.lists(process, max_size=1),
    st.lists(table("kind", "iid", precision=precision), max_size=1),
)


@given(models)
def test_round_trips_through_toml_dicts_and_pickle(model):
    copies = (
        Model.from_toml(model.to_toml()),
        Model(**model.model_dump()),
        pickle.loads(pickle.dumps(model)),
    )
    for copy in copies:
        assert copy == model
        assert hash(copy) == hash(model)


def test_is_immutable():
    model = Model.from_toml(TEXT)
    with pytest.raises(ValueError, match="frozen"):
        model.covariates.formula = "1"


def test_lists_hyperparameters_in_one_order_whatever_the_file():
    found = [
        (h.name, h.prior, h.parameters, h.fixed) for h in Model.from_toml(TEXT).hyperparameters()
    ]
    assert found == [
        ("covariates.precision", "fixed", (), 0.001),
        ("ar.precision", "gamma", (1, 5e-5), None),
        ("ar.pacf1", "normal", (0, 1 / 0.15), None),
        ("ar.pacf2", "normal", (0, 1 / 0.15), None),
        ("iid.precision", "pc", (1, 0.01), None),
    ]


def test_internal_scales():
    _, precision, pacf, *_ = Model.from_toml(TEXT).hyperparameters()
    assert pacf.internal(0.5) == pytest.approx(np.log(3))
    assert pacf.natural(np.log(3)) == pytest.approx(0.5)
    assert precision.natural(precision.internal(7.0)) == pytest.approx(7)


def test_with_terms_keeps_the_priors_of_the_terms_that_remain():
    model = Model.from_toml(TEXT)
    fewer = model.with_terms("CODE:CG + Ma")
    assert fewer.covariates.always == ()
    assert [fewer.covariates.inclusion_of(term) for term in ("CODE:CG", "Ma")] == [0.1, 0.5]
    assert fewer.latent == model.latent
    assert model.with_terms(["gene body"]).covariates.always == ("gene body",)
    assert model.with_terms([]).covariates.terms == ()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_reads_files_as_people_save_them(tmp_path, encoding, newline):
    text = TEXT.replace("gene body", "gène body")
    path = tmp_path / "m.toml"
    path.write_bytes(text.replace("\n", newline).encode(encoding))
    assert Model.from_toml(path) == Model.from_toml(text)


@pytest.mark.parametrize(
    ("old", "new", "line", "expected"),
    [
        ("[response]", "[responce]", 2, "did you mean 'response'"),
        ('"binomial"', '"binomal"', 3, "did you mean 'binomial'"),
        ('family = "binomial"', "", 2, "response.family: missing"),
        ('"binomial"\nmin_trials = 3', '"poisson"', 2, "response.value: missing"),
        ("min_trials = 3", "min_trails = 3", 4, "did you mean 'min_trials'"),
        ("min_trials = 3", "min_trials = 0", 4, "1 or more"),
        ("min_trials = 3", "exposure = 'n'", 4, "not a key of binomial"),
        ("CG + `", "0 + CG + `", 7, "intercept"),
        ("CG = 0.9", "CG = 1", 8, "below 1"),
        ('["gene body"]', '["gene bod"]', 9, "did you mean 'gene body'"),
        ('always = ["gene body"]', "intercept = 0.01", 9, "{ precision = 0.01 }"),
        ('always = ["gene body"]', "precision = true", 9, "positive number"),
        ('always = ["gene body"]', "precision = nan", 9, "positive number"),
        ("[1, 0.01]", "[1, 1.5]", 13, "probability"),
        ('"iid"', '"ar"', 15, "two tables for ar; give one a name"),
        ('"ar"', '"ar1"', 16, "did you mean 'ar'"),
        ("order = 2", "order = 4", 17, "1, 2 or 3"),
        ("order = 2", "order = 2\npacf = [0.5]", 18, "as many values"),
        ("order = 2", "pacf = [1.0]", 17, "below 1"),
        ("gamma =", "gama =", 19, "did you mean 'gamma'"),
        ("[1, 5e-5]", "[1]", 19, "two numbers"),
        ("# Modèle", "version = 2", 1, "upgrade"),
        ('"ar"', "“ar”", 16, "straight quotes"),
    ],
)
def test_a_mistake_gets_one_line_with_its_place(tmp_path, old, new, line, expected):
    path = tmp_path / "m.toml"
    path.write_text(TEXT.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError) as caught:
        Model.from_toml(path)
    message = str(caught.value)
    assert message.startswith(str(path))
    assert f"line {line}" in message
    assert expected in message
    assert "\n" not in message


def test_mistakes_in_python_are_input_errors_too():
    with pytest.raises(InputError, match=r"^latent\.kind: .*did you mean 'rw1'"):
        Model(response={"family": "binomial"}, latent=[{"kind": "rw_1"}])
    with pytest.raises(InputError, match="double brackets"):
        Model(response={"family": "binomial"}, latent={"kind": "rw1"})


@pytest.mark.parametrize(
    ("content", "expected"),
    [(b"a,b\n" * 100_000, "over 256 kB"), (b"\x1f\x8b\x08\x81\x8d", "not text"), (b"", "missing")],
    ids=["large", "binary", "empty"],
)
def test_other_files_are_refused(tmp_path, content, expected):
    (tmp_path / "m").write_bytes(content)
    with pytest.raises(InputError, match=expected):
        Model.from_toml(tmp_path / "m")


def test_models_by_name_and_by_path(tmp_path):
    paper, hyperprior = as_model("paper"), as_model("paper-hyperprior")
    assert len(paper.covariates.terms) == 17
    assert paper.covariates.terms == hyperprior.covariates.terms
    assert [m.hyperparameters()[0].prior for m in (paper, hyperprior)] == ["fixed", "gamma"]
    paper.to_toml(tmp_path / "mine.toml")
    assert as_model(str(tmp_path / "mine.toml")) == paper
    with pytest.raises(InputError, match="did you mean 'paper'"):
        as_model("papr")


@pytest.mark.parametrize("value", [-1, 1.5, True, "2"])
@pytest.mark.parametrize("check", [thread_count, as_seed])
def test_counts_must_be_whole(check, value):
    with pytest.raises(InputError, match="whole number"):
        check(value)


def test_the_spec_loads_no_backend():
    code = (
        "import sys; from bayesmeth.model.spec import as_model; as_model('paper');"
        "import bayesmeth._design.design;"
        "print({'numba', 'pandas', 'pymc', 'stanli', 'formulaic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_arguments_of_the_wrong_type_are_named():
    with pytest.raises(InputError, match="path or TOML text"):
        Model.from_toml(None)
    for terms in (None, [1]):
        with pytest.raises(InputError, match="a formula or a list of names"):
            Model(response={"family": "binomial"}).with_terms(terms)


def test_the_files_own_words_may_be_in_any_case():
    shouted = TEXT
    for word in ("response", "family", "binomial", "latent", "iid", "precision", "gamma"):
        shouted = shouted.replace(word, word.upper())
    assert Model.from_toml(shouted) == Model.from_toml(TEXT)
    with pytest.raises(InputError, match="line 4: response.min_trials"):
        Model.from_toml(shouted.replace("= 3", "= 0"))
    with pytest.raises(InputError, match="Family: given twice"):
        Model.from_toml(TEXT.replace("min_trials = 3", 'Family = "poisson"'))
