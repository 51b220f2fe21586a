"""The store may cost time, and nothing else."""

import errno
import os
import pickle
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import pytest

import opjax as ox
from opjax import cli
from opjax._programs import compiled, compiling, executables, keys, small_job
from opjax._programs.executables import Effort, Executable
from opjax._programs.store import Store

MODEL = ox.BlackScholes(0.25)


@compiled("power")
def raised(model, power):
    return jax.tree.leaves(model)[0] ** power


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(compiling, "_store", None)
    monkeypatch.setattr(compiling, "_programs", type(compiling._programs)())
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return Store(ox.cache_programs())


@pytest.fixture
def compiles(store, monkeypatch):
    """Whether a call that finds nothing in memory, as in a new process, has to compile."""
    made, of = [], Executable.of
    monkeypatch.setattr(Executable, "of", lambda *given: made.append(given) or of(*given))

    def compiles(model=MODEL, power=2):
        compiling._programs.clear()
        made.clear()
        assert raised(model, power) == pytest.approx(0.25**power)
        return bool(made)

    return compiles


def entry(store):
    (path,) = store.folder.iterdir()
    return path


def test_a_program_is_found_by_the_structure_of_its_arguments(compiles):
    assert compiles() and not compiles()
    assert compiles(power=3) and compiles(ox.CEV(0.25, 0.5))
    assert not compiles(ox.CEV(0.25, 0.7))


def test_a_program_for_a_small_job_does_not_serve_a_large_one(compiles):
    with small_job():
        assert compiles() and not compiles()
    assert compiles() and not compiles()
    with small_job():
        assert not compiles()


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (ox, "__version__", "9.9"),
        (keys.jaxlib, "__version__", "9.9"),
        (keys, "_source_digest", lambda: "another"),
        (keys, "_processor", lambda: ["no avx"]),
    ],
)
def test_the_key_covers_the_software_and_the_machine(compiles, monkeypatch, owner, name, value):
    assert compiles()
    monkeypatch.setattr(owner, name, value)
    assert compiles() and not compiles()


def test_the_key_covers_precision_and_flags(compiles, monkeypatch):
    assert compiles()
    with jax.enable_x64(False):
        assert compiles(ox.BlackScholes(0.25))
    with jax.default_matmul_precision("bfloat16"):
        assert compiles()
    monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " ")
    assert compiles()


def test_the_digest_follows_the_source_and_an_edit_since_import_turns_the_store_off(
    compiles, tmp_path, monkeypatch
):
    source = tmp_path / "module.py"
    monkeypatch.setattr(keys, "_SOURCE", tmp_path)
    monkeypatch.setattr(keys, "_source_digest", keys._source_digest.__wrapped__)
    for text in ("x = 1", "x = 2"):
        source.write_text(text)
        monkeypatch.setattr(keys, "_EDITS_AT_IMPORT", keys._edits())
        assert compiles() and not compiles()
    source.write_text("x = 30")
    assert compiles() and compiles()


class OwnModel(ox.BlackScholes):
    pass


class OwnSolver(ox.Stepping):
    pass


def test_nothing_that_holds_a_users_code_has_a_key(compiles, store):
    assert compiles(OwnModel(0.25)) and compiles(OwnModel(0.25)) and not store.sizes()
    network = ox.Diffusion(jax.tree_util.Partial(jnp.add))
    for own in (ox.Composite(OwnModel(0.2)), network, ox.Payoff(jnp.abs, 1.0)):
        assert keys.program_key("f", (own,), ()) is None
    assert keys.program_key("f", (MODEL,), (("solver", OwnSolver()),)) is None
    assert keys.program_key("f", (MODEL,), (("solver", ox.Stepping()),))


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:99] + bytes([data[99] ^ 1]) + data[100:],
    ],
)
def test_a_damaged_entry_is_replaced(compiles, store, damage):
    assert compiles()
    entry(store).write_bytes(damage(entry(store).read_bytes()))
    assert compiles() and not compiles()


def test_a_whole_entry_that_cannot_be_loaded_is_replaced(compiles, store):
    assert compiles()
    store.write(entry(store).stem, zlib.compress(pickle.dumps("no program")))
    assert compiles() and not compiles()


def test_an_entry_under_another_key_is_not_run(compiles, store):
    assert compiles(power=2)
    square = entry(store).read_bytes()
    store.clear()
    assert compiles(power=3)
    entry(store).write_bytes(square)
    assert compiles(power=3)


@pytest.mark.parametrize("mode", [0o770, 0o707])
def test_a_folder_that_others_can_write_is_neither_read_nor_written(compiles, store, mode):
    assert compiles()
    store.folder.chmod(mode)
    with pytest.warns(UserWarning, match="others can write"):
        ox.cache_programs(store.folder)
    assert compiles() and compiles(power=3) and len(store.sizes()) == 1


def test_an_entry_that_others_can_write_or_own_is_not_read(compiles, store, monkeypatch):
    assert compiles()
    entry(store).chmod(0o666)
    assert compiles() and not compiles()
    monkeypatch.setattr(os, "geteuid", lambda: entry(store).stat().st_uid + 1)
    assert compiles()


@pytest.mark.parametrize(
    ("step", "number"), [("os.replace", errno.ENOSPC), ("tempfile.mkstemp", errno.EROFS)]
)
def test_a_full_or_read_only_disk_only_costs_time(compiles, store, monkeypatch, step, number):
    def fail(*arguments, **named):
        raise OSError(number, os.strerror(number))

    assert compiles()
    monkeypatch.setattr(step, fail)
    monkeypatch.setattr(os, "utime", fail)
    assert not compiles() and compiles(power=3) and compiles(power=3)
    assert entry(store).suffix == ".program"


def test_a_file_in_the_folders_place_only_costs_time(compiles, store):
    store.folder.write_text("mine")
    assert compiles() and compiles() and store.folder.read_text() == "mine"


def test_the_entries_longest_unused_are_dropped(tmp_path):
    store = Store(tmp_path / "store", max_bytes=3 * 132)
    for age, key in enumerate("cba"):
        store.write(key, bytes(100))
        os.utime(store.folder / f"{key}.program", (0, 1000 - age))
    abandoned = store.folder / "x.program-part"
    abandoned.touch()
    os.utime(abandoned, (0, 0))
    assert store.read("a")
    store.write("d", bytes(100))
    store.write("e", bytes(1000))
    assert sorted(path.stem for path in store.folder.iterdir()) == ["a", "c", "d"]


def test_writers_at_once_never_show_half_an_entry(tmp_path):
    contents = [bytes([i]) * 200_000 for i in range(4)]

    def work(content):
        store = Store(tmp_path / "store")
        return {store.write("key", content) or store.read("key") for _ in range(25)}

    with ThreadPoolExecutor(4) as threads:
        assert set().union(*threads.map(work, contents)) <= set(contents)
    assert len(list((tmp_path / "store").iterdir())) == 1


def test_two_processes_share_a_store_and_a_third_traces_nothing(tmp_path):
    script = (
        "import sys, opjax as ox; ox.cache_programs(sys.argv[1]);"
        "exec(sys.argv[2]);"
        "put = ox.European('put', 90.0, 1.0);"
        "result = ox.evaluate(ox.BlackScholes(0.2), put, ox.Market(90.0));"
        "print(f'{result.price:.2f}', result.solver)"
    )

    def start(first="pass"):
        command = [sys.executable, "-c", script, tmp_path / "store", first]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    outputs = [process.communicate()[0] for process in (start(), start())]
    outputs += [start("del sys.modules['opjax.pricing.valuation'].extrapolated").communicate()[0]]
    assert outputs == ["7.17 stepping\n"] * 3


@pytest.mark.validate
def test_jaxs_own_cache_spoils_no_entry(tmp_path):
    script = (
        "import sys, opjax as ox; ox.cache_programs(sys.argv[1]);"
        "float(ox.price(ox.BlackScholes(0.2), ox.European('put', 90.0, 1.0), ox.Market(90.0)))"
    )
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for folder in ("first", "second", "second"):
        subprocess.run(
            [sys.executable, "-c", script, tmp_path / folder], env=environment, check=True
        )
    assert Store(tmp_path / "second").sizes()


def test_a_gradient_outside_jit_is_stored_and_can_be_differentiated(store):
    def price(spot):
        return ox.price(MODEL, ox.European("call", 100.0, 1.0), ox.Market(spot))

    assert float(jax.grad(price)(100.0)) == pytest.approx(0.54974, abs=1e-4)
    assert len(store.sizes()) == 1
    assert float(jax.grad(jax.grad(price))(100.0)) == pytest.approx(0.015834, abs=1e-5)


def test_the_command_shows_and_clears_only_programs(compiles, store, capsys):
    def run(*flags):
        with pytest.raises(SystemExit, match="0"):
            cli.main(["cache", *flags])
        return capsys.readouterr().out

    assert run().startswith("0 programs, 0.0 MiB of 1,024") and compiles()
    (store.folder / "notes.txt").touch()
    assert run().startswith("1 program,") and str(store.folder) in run()
    assert run("--clear").startswith("0 programs") and entry(store).name == "notes.txt"


def test_an_option_that_the_compiler_refuses_costs_no_other(monkeypatch):
    known = executables._known_options()
    assert set(executables.compiler_options(Effort.LEAST)) == known
    assert "xla_backend_optimization_level" in known or jax.default_backend() != "cpu"
    monkeypatch.setitem(executables._LIGHT, "xla_no_such_option", True)
    assert executables._known_options.__wrapped__() == known


def test_a_folder_must_be_a_path():
    with pytest.raises(ox.OpjaxError, match="`folder` must be a path"):
        ox.cache_programs(True)


linux = pytest.mark.skipif(sys.platform != "linux", reason="counts Linux's memory maps")


@linux
def test_crowding_frees_our_programs_and_leaves_the_users(store, monkeypatch):
    traces = []
    own = jax.jit(lambda x: traces.append(x) or x + 1)
    own(1.0)
    for power in range(4):
        raised(MODEL, power)
    assert len(compiling._programs) == 4
    monkeypatch.setattr(compiling, "_CROWDED", 0.0)
    raised(MODEL, 4)
    assert len(compiling._programs) == 2
    assert own(1.0) == 2 and len(traces) == 1


@linux
def test_freeing_gives_back_the_memory_maps(store):
    def maps():
        with open("/proc/self/maps") as file:
            return len(file.readlines())

    raised(MODEL, 1)
    compiling.free_programs()
    before = maps()
    for power in range(2, 22):
        raised(MODEL, power)
    held = maps() - before
    compiling.free_programs()
    assert held >= 20 and maps() - before < held / 2
