import copy
import dataclasses
import datetime
import enum
import io
import json
import os
import pickle
import pickletools
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fixtures import generate
from pandas.testing import assert_frame_equal, assert_index_equal
from samples import MODELS, build, draw
from statsmodels.iolib.smpickle import load_pickle

import statsmed
from statsmed import StatsmedError
from statsmed.storage import envelope, schema, values

FIXTURES = Path(__file__).parents[1] / "fixtures"
CURRENT = FIXTURES / f"version{envelope.VERSION}"
NAMES = sorted(path.stem for path in CURRENT.glob("*.pickle"))
RESULTS = [name for name in NAMES if name != "model"]
REFITTABLE = ["minimal", "tuned", "cbps", "known_scores", "regression"]
OLD_FILES = sorted(FIXTURES.glob("version*/*.pickle"))


@pytest.fixture(scope="module")
def examples():
    return generate.examples()


def saved(result, **options):
    stream = io.BytesIO()
    result.save(stream, **options)
    return stream.getvalue()


def opened(content):
    return statsmed.load(io.BytesIO(content))


def reloaded(result, **options):
    return opened(saved(result, **options))


def record_in(content):
    class Raw(pickle.Unpickler):
        def find_class(self, module, name):
            return lambda record: record

    return Raw(io.BytesIO(content)).load()


def file_of(record):
    class Holder:
        def __reduce__(self):
            return statsmed.restore, (record,)

    return pickle.dumps(Holder())


def nodes(content):
    """Every dict in the content of a file."""
    found = []
    json.loads(record_in(content)["content"], object_hook=lambda node: found.append(node) or node)
    return found


def fields_in(contents):
    tagged = [node for content in contents for node in nodes(content) if "number" in node]
    return {node["kind"]: sorted(node["fields"]) for node in tagged}


def cells(csv):
    """Unrounded; but a test across groups finds its df by another route once it is saved."""
    exact, heading, tests = csv.partition("equal in all groups")
    return exact + heading + re.sub(r"\d+\.\d{9,}", lambda x: f"{float(x[0]):.9g}", tests)


@pytest.mark.parametrize("name", RESULTS)
def test_every_kind_of_result_comes_back_unchanged(examples, name):
    result = examples[name]
    expected = cells(result.summary().as_csv())
    twins = [reloaded(result), reloaded(reloaded(result)), pickle.loads(pickle.dumps(result))]
    for twin in [*twins, copy.copy(result), copy.deepcopy(result)]:
        assert type(twin) is type(result) and twin is not result
        assert cells(twin.summary().as_csv()) == expected


@pytest.mark.parametrize("name", REFITTABLE)
@pytest.mark.filterwarnings("ignore:.*so few events")
def test_a_loaded_result_does_all_that_the_original_does(examples, name):
    result = examples[name]
    twin = reloaded(result)
    uses = [
        lambda res: res.weights,
        lambda res: res.influence,
        lambda res: res.diagnostics(),
        lambda res: res.balance("quadratic"),
        lambda res: res.proportion_mediated(),
        lambda res: res.get_robustcov_results("HC3").summary_frame(),
        lambda res: res.get_robustcov_results("cluster", groups=np.arange(60) // 2).cov_params(),
        lambda res: res.sensitivity().summary_frame(),
        lambda res: res.bootstrap(50, rng=1).replicates,
        lambda res: res.model.fit().summary_frame(),
    ]
    for use in uses:
        assert_frame_equal(use(twin), use(result), rtol=1e-7, atol=1e-9)
    for member in ("tuning", "score_params"):
        if getattr(result, member) is not None:
            assert_frame_equal(getattr(twin, member), getattr(result, member))


@pytest.mark.parametrize("name", ["minimal", "known_scores"])
def test_refits_after_loading_keep_the_clusters_and_known_scores(examples, name):
    pair = examples[name], reloaded(examples[name])
    own, loaded = (res.bootstrap(50, "exponential", rng=1).replicates for res in pair)
    assert_frame_equal(loaded, own, rtol=1e-6)


@pytest.mark.parametrize("kind", MODELS)
def test_formulas_with_local_and_stateful_functions(kind):
    shift = 3

    def local(values):
        return np.log(values**2 + shift)

    formula = "y ~ local(x1) + standardize(x2) + bs(w, df=3) + C(group, Sum)"
    model = kind.from_formula(formula, draw(), treatment="d", mediators="center(m)")
    result = model.fit()
    for twin in (reloaded(result), pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert twin.summary().as_csv() == result.summary().as_csv()
        assert twin.model.formula == formula
    for twin in (reloaded(model), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert type(twin) is kind
        assert_frame_equal(twin.fit().summary_frame(), result.summary_frame())


def test_a_model_from_arrays_and_of_a_local_subclass():
    class Mine(statsmed.MinimalWeightsMediation):
        pass

    y, x, d, m = draw()[["y", "x1", "d", "m"]].to_numpy().T
    result = Mine(y, x, treatment=d, mediators=m).fit()
    twin = reloaded(result)
    assert type(twin.model) is statsmed.MinimalWeightsMediation
    assert_frame_equal(twin.weights, result.weights)


def test_what_needs_the_frame_says_so_after_loading_and_works_on_a_copy():
    result = build(draw()).fit()
    uses = [
        lambda res: res.get_robustcov_results("cluster", groups="school"),
        lambda res: res.balance("I(x1**2)"),
        lambda res: res.model.fit_by("group", tolerance="auto"),
    ]
    for use in uses:
        use(copy.deepcopy(result))
        with pytest.raises(StatsmedError, match="does not keep your frame"):
            use(reloaded(result))


def test_a_custom_dispersion_is_not_saved_but_is_copied(examples):
    result = examples["custom_dispersion"]
    twin = reloaded(result)
    assert_frame_equal(twin.weights, result.weights)
    assert_frame_equal(twin.bootstrap(rng=0).replicates, result.bootstrap(rng=0).replicates)
    with pytest.raises(StatsmedError, match="Dispersion object. Refit"):
        twin.get_robustcov_results("HC3")
    refit = twin.model.fit(dispersion=generate.Quadratic(), cov_type="HC3")
    copied = copy.deepcopy(result).get_robustcov_results("HC3")
    assert_frame_equal(copied.summary_frame(), refit.summary_frame())


def test_a_scheme_of_the_users_is_refused_and_not_saved_as_its_base(examples):
    fit = examples["bootstrap"].fit

    class Mine(type(fit.method.scheme)):
        pass

    method = dataclasses.replace(fit.method, scheme=Mine("entropy", True))
    result = dataclasses.replace(examples["bootstrap"], fit=dataclasses.replace(fit, method=method))
    with pytest.raises(StatsmedError, match="holds a Mine, which has no saved form"):
        saved(result)


def every_index(n=generate.ROWS):
    count, names = np.arange(n), [f"row {j}" for j in range(n)]
    days = pd.date_range("2020-03-01", periods=n, freq="D")
    yield from generate.indexes().values()
    yield pd.RangeIndex(5, 5 + 2 * n, 2, name=("a", 1))
    yield from (pd.Index(count[::-1] // 2, dtype) for dtype in ("int64", "uint8", "float32"))
    yield from (pd.Index([*count[1:], None], dtype) for dtype in ("Int64", "Float64", "float64"))
    yield from (pd.Index([*names[1:], None], dtype) for dtype in (None, object, "string"))
    yield pd.Index(count % 2 == 0)
    yield pd.Index([2**70 + j for j in range(n)])
    yield from (days, days.as_unit("s"), days.tz_localize("UTC"), days.insert(1, pd.NaT)[:n])
    yield days.tz_localize(datetime.timezone(datetime.timedelta(hours=5, minutes=30)))
    yield from (days - days[0], days.to_period("D"), pd.period_range("1960", periods=n, freq="Q"))
    yield from (pd.Index(days.date), pd.interval_range(0, n), pd.interval_range(days[0], periods=n))
    yield pd.CategoricalIndex(pd.cut(count, 3))
    yield pd.CategoricalIndex([None, "a"] * (n // 2))
    yield pd.MultiIndex.from_arrays([[None, "a"] * (n // 2), days.tz_localize("Asia/Tokyo")])
    yield pd.Index(list(zip(names, count.tolist(), strict=True)), tupleize_cols=False)


@pytest.mark.parametrize("index", list(every_index()), ids=lambda index: str(index.dtype))
def test_every_kind_of_index(index):
    result = build(generate.synthetic().set_axis(index), formula="y ~ x").fit()
    twin = reloaded(result)
    assert_index_equal(twin.weights.index, index, exact=True)
    assert_frame_equal(twin.weights, result.weights)


def test_an_index_whose_dtype_is_unknown_here_keeps_its_labels():
    plain = values.index_to_plain(pd.Index(["a", None], dtype=object))
    for dtype in ("a dtype of the future", "str"):
        index = values.index_from_plain(plain | {"dtype": dtype})
        assert index[0] == "a" and pd.isna(index[1])


def test_period_lengths_are_saved_under_names_that_new_pandas_reads():
    old = ["A-DEC", "15T", "H", "W-SAT", "Q-MAR", "M", "D", "min"]
    new = ["Y-DEC", "15min", "h", "W-SAT", "Q-MAR", "M", "D", "min"]
    assert list(map(values._period_length, old)) == new


class Level(enum.IntEnum):
    LOW = 0
    HIGH = 1


@pytest.mark.parametrize(
    "levels",
    [
        np.array([True, False]),
        np.array([0.5, 1.5]),
        np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]"),
        np.array([1, 2], "timedelta64[ns]"),
        np.array(list(Level), object),
        pd.cut([0, 1], 2),
    ],
)
def test_groups_are_found_by_their_level_after_loading(levels):
    data = generate.synthetic()
    by = pd.Series(levels.take(data["region"].to_numpy()))
    groups = build(data, statsmed.RegressionMediation, "y ~ x").fit_by(by)
    twin = reloaded(groups)
    for level, own in groups.results.items():
        assert twin[level].params.equals(own.params)


def test_labels_that_would_merge_are_refused(examples):
    class Opaque:
        def __str__(self):
            return "same"

    groups = examples["groups"]
    merged = dataclasses.replace(groups, results={Opaque(): groups[0], Opaque(): groups[1]})
    with pytest.raises(StatsmedError, match="print alike"):
        saved(merged)


def test_a_comparison_stores_its_rows_once():
    model = build(draw(2000), formula="y ~ x1 + x2 + group")
    content = saved(model.compare(["minimal", "logit"]))
    assert sum(node.get("kind") == "design" for node in nodes(content)) == 1
    twin = opened(content)
    assert twin["minimal"].model.design is twin["logit"].model.design


@pytest.mark.parametrize("name", NAMES)
def test_a_file_names_one_function_and_no_module_path(examples, name):
    content = saved(examples[name])
    operations = [(code.name, argument) for code, argument, _ in pickletools.genops(content)]
    calls = [code for code, _ in operations if "GLOBAL" in code or code in ("BUILD", "NEWOBJ")]
    assert calls == ["STACK_GLOBAL"]
    assert [text for code, text in operations if "UNICODE" in code][:2] == ["statsmed", "restore"]
    # Notes and the explicit call show the user these calls, as text.
    content = re.sub(rb"statsmed\.(mediate|\w+Mediation\.from_formula)\(", b"", content)
    for word in (b"statsmed.", b"numpy", b"pandas", b"patsy", b"statsmodels"):
        assert word not in content


def test_paths_streams_and_statsmodels_loader(examples, tmp_path):
    result, path = examples["minimal"], tmp_path / "résultat.pickle"
    for target in (path, str(path)):
        result.save(target)
        for load in (statsmed.load, type(result).load, load_pickle):
            assert load(target).params.equals(result.params)
    assert list(tmp_path.iterdir()) == [path]
    stream = io.BytesIO(saved(result) + saved(examples["groups"]))
    assert [type(statsmed.load(stream)) for _ in "12"] == [type(result), statsmed.GroupResults]


def test_a_fresh_process_opens_every_kind_without_importing_matplotlib(examples, tmp_path):
    (tmp_path / "all").write_bytes(pickle.dumps([examples[name] for name in RESULTS]))
    code = (
        "import json, pickle, sys; results = pickle.load(sys.stdin.buffer)\n"
        "print(json.dumps([result.summary().as_csv() for result in results]))\n"
        "assert 'matplotlib' not in sys.modules"
    )
    with open(tmp_path / "all", "rb") as stream:
        output = subprocess.check_output([sys.executable, "-W", "error", "-c", code], stdin=stream)
    for name, text in zip(RESULTS, json.loads(output), strict=True):
        assert cells(text) == cells(examples[name].summary().as_csv())


def test_a_failed_save_leaves_the_earlier_file(examples, tmp_path, monkeypatch):
    path = tmp_path / "result"
    path.write_bytes(b"earlier")

    def full(*arguments):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "replace", full)
    with pytest.raises(OSError, match="No space.*result"):
        examples["minimal"].save(path)
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")
def test_saving_again_keeps_the_mode_and_the_link(examples, tmp_path):
    path, link = tmp_path / "private", tmp_path / "link"
    path.touch(0o600)
    link.symlink_to(path)
    examples["minimal"].save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert statsmed.load(path).nobs == generate.ROWS


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_load_opens_what_pickle_wrote_in_any_protocol(examples, protocol):
    result = examples["minimal"]
    assert opened(pickle.dumps(result, protocol)).params.equals(result.params)


@pytest.mark.parametrize("taken", [100, None])
def test_a_stream_that_takes_only_a_part_raises(examples, taken):
    class Short(io.RawIOBase):
        def write(self, content):
            return taken

    with pytest.raises(StatsmedError, match=f"took only {taken or 0} of") as caught:
        examples["minimal"].save(Short())
    assert isinstance(caught.value, OSError)


def test_bad_arguments(examples, tmp_path):
    result = examples["minimal"]
    for target in (io.StringIO(), None, 3, saved(result)):
        for call in (result.save, statsmed.load):
            with pytest.raises(statsmed.OptionError, match="Give a path, or a file opened"):
                call(target)
    with pytest.raises(statsmed.OptionError, match="True or False"):
        saved(result, remove_data="no")
    for call in (result.save, statsmed.load):
        with pytest.raises(FileNotFoundError, match="absent.result"):
            call(tmp_path / "absent" / "result")


def test_files_of_other_things_are_refused():
    for content in (b"", b"y,d\n1,0\n", pickle.dumps({"a": 1}), pickle.dumps(draw()), file_of({})):
        with pytest.raises(StatsmedError, match="damaged"):
            opened(content)


def test_load_calls_nothing_that_the_file_names(tmp_path):
    class Other:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "made"),)

    with pytest.raises(StatsmedError, match="it holds .*mkdir"):
        opened(pickle.dumps(Other()))
    assert not (tmp_path / "made").exists()


def test_damage_never_gives_other_numbers(examples):
    content, rng = saved(examples["minimal"]), np.random.default_rng(0)
    refused, places = 0, rng.integers(len(content), size=300)
    for place in [*range(120), *places]:
        changed = bytearray(content)
        changed[place] ^= 1 << rng.integers(8)
        try:
            twin = opened(bytes(changed))
        except StatsmedError:
            refused += 1
        else:
            assert saved(twin) == saved(opened(content))
    assert refused > 300
    for place in places[:30]:
        with pytest.raises(StatsmedError, match="damaged"):
            opened(content[:place])


def test_a_newer_format_asks_for_an_upgrade():
    content = file_of({"version": envelope.VERSION + 1, "written_by": "9.1"})
    for load in (opened, pickle.loads):
        with pytest.raises(StatsmedError, match="statsmed 9.1 in format .*Upgrade"):
            load(content)


def test_migrations_run_in_order(examples, monkeypatch):
    content, version = saved(examples["groups"]), envelope.VERSION

    def append(text):
        def migrate(content):
            content["fields"]["by"] += text
            return content

        return migrate

    monkeypatch.setattr(envelope, "VERSION", version + 2)
    monkeypatch.setattr(envelope, "MIGRATIONS", {version: append("1"), version + 1: append("2")})
    assert opened(content).by == "region12"


@pytest.mark.parametrize("name", RESULTS)
def test_remove_data_keeps_the_tables_and_spares_other_objects(examples, name):
    result = examples[name]
    before, twins = saved(result), [copy.copy(result), copy.deepcopy(result), reloaded(result)]
    for twin in twins:
        twin.remove_data()
        twin.remove_data()
    for twin in [*twins, reloaded(result, remove_data=True)]:
        assert cells(twin.summary().as_csv()) == cells(result.summary().as_csv())
        assert not {"design", "row data"} & set(fields_in([saved(twin)]))
    assert saved(result) == before


def sizes_within(value, seen):
    """The size of every array and frame that can be reached from an object."""
    if id(value) in seen or isinstance(value, type):
        return
    seen[id(value)] = value
    if isinstance(value, np.ndarray | pd.Index | pd.Series | pd.DataFrame):
        yield value.size
        yield from sizes_within(value.base, seen) if isinstance(value, np.ndarray) else ()
        return
    held = value.values() if isinstance(value, dict) else value
    held = (
        held if isinstance(value, dict | list | tuple) else getattr(value, "__dict__", {}).values()
    )
    for each in held:
        yield from sizes_within(each, seen)


@pytest.mark.filterwarnings("ignore::statsmed.OverlapWarning")
def test_nothing_about_single_rows_is_left():
    data = draw(1501).set_axis([f"patient {j}" for j in range(1501)])
    data.iloc[0, 0] = np.nan
    model = build(data, sample_weights="w", subset=data["x1"] < 3)
    survey = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    other = build(data.assign(y=-data["y"]), sample_weights="w", subset=data["x1"] < 3)
    result = model.fit(**survey)
    results = [
        build(data, statsmed.PropensityMediation).fit(scores=(0.5, data["w"] / 3)),
        model.compare(estimators="eif"),
        model.fit_by("group", **survey),
        statsmed.pool([result, other.fit(**survey)]),
        result.bootstrap(50, rng=0),
        result.sensitivity(benchmark="x1"),
        result,
        model,
    ]
    assert max(sizes_within(result, {})) > 1400 and b"patient" in saved(result)
    for each in results:
        each.remove_data()
        # The largest is the matrix behind the degrees of freedom.
        assert max(sizes_within(each, {})) <= 256
        assert b"patient" not in saved(each)
        assert max(map(len, record_in(saved(each))["buffers"]), default=0) <= 256 * 8


def test_what_needs_the_rows_says_so(examples):
    result = examples["without_data"]
    uses = [
        lambda: result.weights,
        lambda: result.influence,
        lambda: result.balance("quadratic"),
        lambda: result.bootstrap(50, "resample"),
        result.get_robustcov_results,
        result.sensitivity,
        result.plot_weights,
        result.model.fit,
        result.model.compare,
    ]
    for use in uses:
        with pytest.raises(StatsmedError, match="remove_data removed"):
            use()
    assert result.bootstrap(50, rng=0).reps == 50
    assert result.t_test("ATE = 0").pvalue == pytest.approx(result.pvalues["ATE"])


@pytest.mark.parametrize("path", OLD_FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_format_keep_their_numbers(path):
    expected = json.loads((path.parent / "numbers.json").read_text())[path.stem]
    result = statsmed.load(path)
    found = generate.numbers(result)
    for column, pinned in expected.items():
        np.testing.assert_allclose(found[column], pinned, rtol=1e-7, atol=1e-9, err_msg=column)
    if path.stem in generate.indexes():
        assert_index_equal(result.weights.index, generate.indexes()[path.stem], exact=False)
    if path.stem in REFITTABLE:
        np.testing.assert_allclose(
            result.sensitivity().summary_frame()["estimate"], result.params[1:]
        )
    if path.stem != "model":
        assert "effect" in result.summary().as_text()


@pytest.mark.parametrize("name", REFITTABLE)
def test_a_version_1_result_answers_as_a_fresh_fit_does(examples, name):
    old, fresh = statsmed.load(FIXTURES / "version1" / f"{name}.pickle"), examples[name]
    for result in old, reloaded(old):
        assert_frame_equal(result.weights, fresh.weights, atol=1e-8)
        assert_frame_equal(result.influence, fresh.influence, atol=1e-6)
        pair = (each.get_robustcov_results("HC3").proportion_mediated() for each in (result, fresh))
        assert_frame_equal(*pair, rtol=1e-5)
        # The saved covariance of this one is the stratified CR2 of its day.
        if name != "minimal":
            tests = (each.t_test("NIE0 = 2 * NDE1") for each in (result, fresh))
            assert np.isclose(*(test.df_denom for test in tests))


@pytest.mark.parametrize(("name", "equal"), [("minimal", False), ("cbps", True)])
def test_a_version_1_result_knows_whether_its_weights_were_equal(name, equal):
    """Hansen's J has a p-value only if they were."""
    old = statsmed.load(FIXTURES / "version1" / f"{name}.pickle")
    assert old._record.labels.equal_weights is equal


def test_every_format_has_files_and_a_migration(examples):
    formats = {record_in(path.read_bytes())["version"] for path in OLD_FILES}
    assert formats == set(range(1, envelope.VERSION + 1)), "Run tests/fixtures/generate.py."
    assert set(envelope.MIGRATIONS) == formats - {envelope.VERSION}
    assert sorted(examples) == NAMES


def test_saved_fields_change_only_with_the_version(examples):
    now = fields_in(map(saved, examples.values()))
    assert set(now) == set(schema.FIELDS), "Add an example to tests/fixtures/generate.py."
    assert now == fields_in(path.read_bytes() for path in CURRENT.glob("*.pickle")), (
        "The saved format has changed. Raise VERSION, add a migration and run "
        "tests/fixtures/generate.py, as docs/reference/saved-format.md describes."
    )
