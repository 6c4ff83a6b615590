"""PyTorch modules as problems: what is refused, what runs, and in which precision and where."""

import numpy as np
import pytest
from helpers import SERIAL, UNTRACKED, relative_error, small_data

import shufflevr
from shufflevr import InputError, Logistic, from_torch, solve
from shufflevr.problems.torch_setup import computing

torch = pytest.importorskip("torch", reason="needs the torch extra")
nn, F = torch.nn, torch.nn.functional
pytestmark = pytest.mark.slow
needs_a_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

X, y = small_data(n=23, density=1)
CLASSES, TOKENS = np.arange(23) % 3, np.arange(46).reshape(23, 2) % 7


@pytest.fixture(autouse=True)
def same_modules():
    torch.manual_seed(0)


class Then(nn.Module):
    def __init__(self, function, inputs=10):
        super().__init__()
        self.layer, self.function = nn.Linear(inputs, 3), function

    def forward(self, x):
        return self.function(self.layer(x))


def test_a_torch_linear_model_is_the_logistic_problem():
    model = torch.nn.Linear(10, 1, bias=False)
    torch.nn.init.zeros_(model.weight)

    def loss(outputs, labels):
        return torch.nn.functional.softplus(-labels * outputs[:, 0]).mean()

    for keys in ({}, {"batch": 5, "m": 12}):
        ours, theirs = (
            solve(problem, lr=0.1, epochs=2, **keys)
            for problem in (Logistic(X, y), shufflevr.from_torch(model, loss, X, y, lam=0.01))
        )
        assert relative_error(theirs.weights, ours.weights) < 1e-12
        np.testing.assert_allclose(theirs.history["loss"], ours.history["loss"], rtol=1e-12)
    assert not model.weight.any() and model.weight.dtype == torch.float32


def test_dropout_is_off_and_batch_normalisation_is_frozen():
    labels = CLASSES
    model = nn.Sequential(nn.Linear(10, 4), nn.BatchNorm1d(4), nn.Dropout(0.5), nn.Linear(4, 3))
    problem = shufflevr.from_torch(model, nn.CrossEntropyLoss(), X, labels)
    w = problem.start(0.0, 0)
    singly = np.mean([problem.gradient(w, i) for i in range(23)], axis=0)
    assert relative_error(problem.gradient(w), singly) < 1e-12 and model.training
    model[1] = nn.BatchNorm1d(4, track_running_stats=False)
    with pytest.raises(InputError, match="LayerNorm"):
        shufflevr.from_torch(model, nn.CrossEntropyLoss(), X, labels)


def squares(outputs, targets):
    return ((outputs - targets) ** 2).mean()


RARE = np.append(np.zeros(4999, int), 2)
REFUSED = {
    "broadcast": (lambda: nn.Linear(10, 1), squares, X, y, r"shape \(32, 1\) may broadcast"),
    "broadcast, far off": (lambda: nn.Linear(10, 1), squares, X, y + 2000, "may broadcast"),
    "broadcast, absolute": (
        lambda: nn.Linear(10, 1),
        lambda o, t: (o - t).abs().mean(),
        *(X, y + 50, "may broadcast"),
    ),
    "root": (
        lambda: nn.Linear(10, 1),
        lambda o, t: squares(o[:, 0], t).sqrt(),
        X,
        X[:, 1] + 99,
        "not a",
    ),
    "dropout, far off": (lambda: Then(F.dropout), squares, X, X[:, :3] + 5000, "self.training"),
    "squeezed": (
        lambda: nn.Linear(10, 1),
        lambda o, t: F.binary_cross_entropy_with_logits(o.squeeze(), t),
        *(X, (y + 1) / 2, "single row"),
    ),
    "no tensor": (lambda: nn.Linear(10, 3), lambda o, t: o.sum().item(), X, y, "tensor"),
    "sum": (
        lambda: nn.Linear(10, 3),
        lambda o, t: F.cross_entropy(o, t, reduction="sum"),
        *(X, CLASSES, "not a mean"),
    ),
    "rare class weighted": (
        lambda: nn.Linear(10, 3),
        lambda o, t: F.cross_entropy(o, t, o.new_tensor([1, 1, 50])),
        *(np.resize(X, (5000, 10)), RARE, "weigh classes"),
    ),
    "centred": (lambda: Then(lambda h: h - h.mean(0)), F.cross_entropy, X, CLASSES, "not a mean"),
    "dropout": (lambda: Then(F.dropout), F.cross_entropy, X, CLASSES, "self.training"),
    "float classes": (lambda: nn.Linear(10, 3), F.cross_entropy, X, 1.0 * CLASSES, "as integers"),
    "old weight_norm": (
        lambda: nn.utils.weight_norm(nn.Linear(10, 3)),
        *(F.cross_entropy, X, CLASSES, "parametrizations"),
    ),
    "wrong width": (lambda: nn.Linear(9, 3), F.cross_entropy, X, CLASSES, "shapes"),
    "frozen": (lambda: nn.Linear(10, 3).requires_grad_(False), F.cross_entropy, X, y, "Unfreeze"),
}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("case", REFUSED)
def test_a_loss_that_is_no_finite_sum_is_refused_in_one_line(case, dtype):
    module, *arguments, cause = REFUSED[case]
    with pytest.raises(InputError, match=cause) as refusal:
        from_torch(module(), *arguments, dtype=dtype)
    assert "\n" not in str(refusal.value)


def tied():
    layer = nn.Linear(10, 10)
    return nn.Sequential(layer, nn.Tanh(), layer, nn.Linear(10, 3))


def partly_trained():
    module = Then(torch.tanh)
    module.unused = nn.Linear(2, 2)
    module.layer.bias.requires_grad = False
    return module


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.LSTM(2, 3, num_layers=2, dropout=0.5, batch_first=True)

    def forward(self, x):
        return self.layers(x.view(-1, 5, 2))[0][:, -1]


def embedding():
    return nn.Sequential(nn.Embedding(7, 2, sparse=True), nn.Flatten(), nn.Linear(4, 3))


ACCEPTED = {
    "tied": (tied, X, CLASSES),
    "frozen and unused": (partly_trained, X, CLASSES),
    "integer X": (lambda: nn.Linear(2, 3), TOKENS.astype(np.uint8), CLASSES),
    "int32 labels": (lambda: nn.Linear(10, 3), X, CLASSES.astype(np.int32)),
    "recurrent, with dropout": (Recurrent, X, CLASSES),
    "lazy": (lambda: nn.LazyLinear(3), X, CLASSES),
    "sparse embedding": (embedding, TOKENS.astype(np.int32), CLASSES),
}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("case", ACCEPTED)
def test_ordinary_modules_have_the_gradient_of_their_loss(case, dtype, mode):
    module, *data = ACCEPTED[case]
    built = module()
    with mode():
        problem = from_torch(built, F.cross_entropy, *data, dtype=dtype)
        w = problem.start(0.0, 0)
        gradient = problem.gradient(w)
        assert not torch.is_grad_enabled()
    step = 0.01 * gradient
    slope = (problem.loss(w + step) - problem.loss(w - step)) / 2
    assert gradient.dtype == np.float64 and slope == pytest.approx(gradient @ step, rel=0.01)


@pytest.mark.parametrize("count", [0, 5, 2500])
def test_a_gradient_is_the_mean_over_any_number_of_rows(count):
    problem = from_torch(nn.Linear(10, 1, bias=False), squares, X, y[:, None], lam=0.1)
    w, rows = problem.start(0.0, 0), np.arange(count) % 23
    expected = 0.1 * w + 2 * X[rows].T @ (X[rows] @ w - y[rows]) / max(count, 1)
    assert relative_error(problem.gradient(w, rows), expected) < 1e-12


def test_a_module_that_fits_its_data_exactly_is_not_refused():
    teacher = nn.Sequential(nn.Linear(10, 50), nn.Tanh(), nn.Linear(50, 1))
    targets = teacher(torch.tensor(X).float()).detach().numpy()
    problem = from_torch(teacher, squares, X, targets, dtype="float32")
    assert problem.loss(problem.start(0.0, 0)) < 1e-12


def test_building_leaves_the_users_random_numbers_alone():
    module, before = nn.LazyLinear(3), torch.get_rng_state()
    first, second = (from_torch(module, F.cross_entropy, X, CLASSES) for _ in range(2))
    assert torch.equal(torch.get_rng_state(), before)
    assert np.array_equal(first.start(0.0, 0), second.start(0.0, 0))


def in_both_precisions(lam=0.1):
    module = nn.Linear(10, 3)
    keys = ({}, {"dtype": torch.float32})
    return [from_torch(module, F.cross_entropy, X, CLASSES, lam=lam, **each) for each in keys]


def test_float32_follows_float64_down_to_a_floor_that_reports_know():
    fine, coarse = (solve(p, "rr_svrg", lr=0.3, epochs=60, batch=2) for p in in_both_precisions())
    assert 1e-10 < relative_error(coarse.weights, fine.weights) < 1e-5
    assert fine.history["grad_norm_sq"][-1] < 1e-20 < coarse.history["grad_norm_sq"][-1] < 1e-13
    for result, is_shaded in ((coarse, True), (solve(in_both_precisions()[0], lr=0.01), False)):
        labels = [p.get_label() for axes in shufflevr.plot(result).axes for p in axes.patches]
        assert ("rounding floor" in labels) == is_shaded


def test_rounding_at_a_minimum_in_float32_is_no_divergence():
    fine, _ = in_both_precisions()
    best = solve(fine, "rr_svrg", lr=0.3, epochs=60, batch=2).weights
    module, runs = nn.Linear(10, 3), []
    for noise in 1e-5 * torch.randn(20, len(best)):
        nn.utils.vector_to_parameters(torch.tensor(best).float() + noise, module.parameters())
        problem = from_torch(module, F.cross_entropy, X, CLASSES, lam=0.1, dtype="float32")
        runs.append(solve(problem, "gd", lr=0.5, epochs=1))
    assert max(np.diff(run.history["loss"])[0] for run in runs) > 1e-9
    assert {run.status for run in runs} == {"finished"}


@pytest.mark.filterwarnings("ignore::shufflevr.ShufflevrWarning")
def test_the_check_of_rounding_is_stricter_in_float32():
    checks = {
        lr: [solve(problem, lr=lr, epochs=20).rounding_check for problem in in_both_precisions()]
        for lr in (0.01, 3)
    }
    assert checks == {0.01: ["passed", "passed"], 3: ["passed", "unconfirmed"]}


def test_the_default_step_size_is_safe_in_float32():
    result = solve(in_both_precisions()[1], epochs=40)
    assert result.rounding_check == "passed" and result.history["grad_norm_sq"][-1] < 1e-8


def test_settings_hold_during_our_gradients_only():
    backends = torch.backends

    def settings():
        parts = (backends.mkldnn.matmul, backends.cuda.matmul, backends.cudnn.conv)
        return [p.fp32_precision for p in parts], torch.are_deterministic_algorithms_enabled()

    before = settings()
    with pytest.raises(KeyError), computing("cuda:0", gradients=True):
        assert settings() == (["ieee"] * 3, True)
        raise KeyError
    assert settings() == before != (["ieee"] * 3, True)
    seen = []
    module = Then(lambda h: seen.append(backends.mkldnn.matmul.fp32_precision) or h)
    problem = from_torch(module, F.cross_entropy, X, CLASSES, dtype="float32")
    problem.gradient(problem.start(0.0, 0))
    assert set(seen) == {"ieee"}


def test_a_lack_of_memory_gets_one_line():
    def greedy(hidden):
        if len(hidden) == 23:
            raise torch.OutOfMemoryError("CUDA out of memory.\nMany lines follow.")
        return hidden

    with pytest.raises(InputError, match=r"out of memory\. Use .* one process on it\.$"):
        solve(from_torch(Then(greedy), F.cross_entropy, X, CLASSES), lr=0.1)


@pytest.mark.parametrize("keys", [{"device": "cuda:99"}, {"device": "gpu"}, {"dtype": "float16"}])
def test_a_missing_device_or_dtype_gets_one_line(keys):
    with pytest.raises(InputError, match=next(iter(keys.values()))) as refusal:
        from_torch(nn.Linear(10, 3), F.cross_entropy, X, CLASSES, **keys)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("sweep", [(), ("-m",)])
def test_the_command_names_a_missing_device(shell, sweep):
    refusal = shell.refused(*sweep, "problem=torch", "problem.device=cuda:99", "lr=0.1", UNTRACKED)
    assert "problem.device=cpu" in refusal and not (shell.folder / "multirun_sweeps").exists()


def test_a_sweep_on_a_gpu_has_one_worker_unless_more_are_asked_for():
    from omegaconf import OmegaConf

    from shufflevr.cli.sweeps.launch import LauncherInfo

    for asked, expected in ((-1, 1), (3, 3)):
        launcher = {"_target_": "plugin.JoblibLauncher", "n_jobs": asked}
        config = OmegaConf.create({"hydra": {"launcher": launcher}}, flags={"readonly": True})
        assert LauncherInfo(config, uses_a_gpu=True).workers == expected
        assert config.hydra.launcher.n_jobs == expected


def test_a_network_is_tuned_by_its_loss_and_drawn_from_epoch_0(shell):
    keys = ("problem=torch", "algo=sgd", "batch=64", "lr=1,0.1,0.01,0.001", "epochs=10")
    shell.ok("-m", *keys, SERIAL, UNTRACKED)
    (folder,) = (shell.folder / "multirun_sweeps").iterdir()
    study = shufflevr.Study.load(folder)
    assert study.best.lr.tolist() == [1] and "loss" in str(study).splitlines()[0]
    table = shufflevr.load(folder)
    assert set(table.lr[table.best]) == {1}
    assert study.plot(metrics=["loss"]).axes[0].get_ylim()[1] > table.loss[0] > 2.2
    assert not any("dtype" in result["config"]["problem"] for result in shell.results().values())


@needs_a_gpu
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-4)])
def test_a_gpu_repeats_itself_and_follows_the_cpu(dtype, tolerance):
    images, labels = shufflevr.load_data("digits", multiclass=True)
    module = nn.Sequential(
        *(nn.Unflatten(1, (1, 8, 8)), nn.Conv2d(1, 32, 3), nn.Tanh(), nn.Conv2d(32, 32, 3)),
        *(nn.Flatten(), nn.Linear(512, 10)),
    )

    def weights(device):
        data = images, labels.astype(int)
        problem = from_torch(module, F.cross_entropy, *data, dtype=dtype, device=device)
        return solve(problem, "rr_svrg", lr=0.05, batch=64, epochs=2).weights

    assert np.array_equal(weights("cuda"), weights("cuda"))
    assert relative_error(weights("cuda"), weights("cpu")) < tolerance


@needs_a_gpu
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("case", ACCEPTED)
def test_ordinary_modules_have_the_same_gradient_on_a_gpu(case):
    module, *data = ACCEPTED[case]
    built = module()
    here, there = (from_torch(built, F.cross_entropy, *data, device=d) for d in ("cpu", "cuda"))
    w = here.start(0.1, 0)
    assert relative_error(there.gradient(w), here.gradient(w)) < 1e-12


@needs_a_gpu
@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda h: h * torch.ones(3), "in buffers"),
        (lambda h: F.adaptive_avg_pool2d(h.view(-1, 1, 1, 3), (1, 2)).flatten(1), "one result"),
    ],
)
def test_what_fails_only_on_a_gpu_gets_one_line(function, cause):
    problem = from_torch(Then(function), F.cross_entropy, X, CLASSES % 2, device="cuda")
    with pytest.raises(InputError, match=cause) as refusal:
        solve(problem, "sgd", lr=0.1)
    assert "\n" not in str(refusal.value)
