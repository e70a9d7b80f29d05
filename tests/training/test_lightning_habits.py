"""What users of Lightning expect to work, or to be refused by name."""

import io
from functools import partial

import fsspec
import lightning
import pytest
import safetensors.torch
import torch
from helpers import close
from lightning.pytorch.callbacks import GradientAccumulationScheduler, ModelCheckpoint
from lightning.pytorch.tuner import Tuner
from torch import nn
from torch.utils.checkpoint import checkpoint

import wpcn_torch as wpcn

pytestmark = pytest.mark.filterwarnings("ignore:.*test samples are too few")
SMALL = {"steps": 12, "validations": 3, "batch_size": 4, "validation_samples": 8}
RECIPE = wpcn.Recipe(**SMALL, network="mlp", network_arguments={"width": 8})


def trainer(folder, **options):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return lightning.Trainer(
        **{"max_steps": 4} | options, accelerator="cpu", default_root_dir=folder, **quiet
    )


class Dropping(nn.Module):
    def __init__(self, recomputes=False):
        super().__init__()
        self.weight, self.recomputes = nn.Parameter(torch.ones(4)), recomputes

    def scores(self, snr):
        return nn.functional.dropout(snr * self.weight, 0.5, self.training).tanh()

    def forward(self, features):
        run = (
            partial(checkpoint, self.scores, use_reentrant=False)
            if self.recomputes
            else self.scores
        )
        scores = run(features.log_snr / 9)
        return scores.mean(-1), (1 + scores[..., None]).to(torch.complex64)


class Watch(lightning.Callback):
    def __init__(self, stop_at=None):
        self.seen, self.stop_at = [], stop_at

    def on_train_batch_start(self, trainer, module, batch, _):
        if len(self.seen) == self.stop_at:
            raise InterruptedError
        self.seen.append(complex(batch["h"].sum()))


def noisy(h, g, generator, level):
    return h + level * torch.randn(h.shape, dtype=h.dtype, generator=generator), None


def test_a_users_checkpoints_are_named_by_their_step(tmp_path):
    saver = ModelCheckpoint(tmp_path / "mine", every_n_train_steps=2, save_top_k=-1)
    wpcn.train(RECIPE, tmp_path / "run", callbacks=saver)
    steps = [int(path.stem.partition("step=")[2]) for path in (tmp_path / "mine").iterdir()]
    assert sorted(steps) == [2, 4, 6, 8, 10, 12]


def test_activation_checkpointing_gets_the_same_dropout(tmp_path):
    state = torch.get_rng_state()
    plain, recomputed = (
        wpcn.train(
            wpcn.Recipe(**SMALL), tmp_path / str(each), network=Dropping(each)
        ).network.weight
        for each in (False, True)
    )
    assert torch.equal(plain, recomputed)
    assert (plain != 1).all()
    assert torch.equal(torch.get_rng_state(), state)


def test_an_interrupt_inside_the_network_leaves_no_seeding_behind(tmp_path):
    class Interrupted(Dropping):
        def scores(self, snr):
            if self.training:
                raise KeyboardInterrupt
            return snr

    with pytest.raises((KeyboardInterrupt, SystemExit)):
        wpcn.train(wpcn.Recipe(**SMALL), tmp_path, network=Interrupted())
    with torch.random.fork_rng():
        torch.manual_seed(5)
        assert torch.rand(()) == torch.rand((), generator=torch.Generator().manual_seed(5))


def test_a_compiled_network_is_compiled_and_stored_as_the_plain_one(tmp_path):
    graphs = []
    network = torch.compile(Dropping(), backend=lambda graph, _: graphs.append(graph) or graph)
    trained = wpcn.train(wpcn.Recipe(**SMALL), tmp_path, network=network)
    assert any(
        node.target is nn.functional.dropout and node.args[2]
        for each in graphs
        for node in each.graph.nodes
    )
    assert [*safetensors.torch.load_file(tmp_path / "predictor.safetensors")] == ["weight"]
    assert [*torch.load(tmp_path / "checkpoints/last.ckpt")["state_dict"]] == [
        "predictor.network.weight"
    ]
    assert wpcn.Recipe.load(tmp_path / "recipe.yaml").network.endswith(".Dropping")
    assert torch.equal(
        wpcn.Predictor.load(tmp_path, Dropping).network.weight, trained.network.weight
    )
    (tmp_path / "metrics.json").unlink()
    again = wpcn.train(
        wpcn.Recipe(**SMALL),
        tmp_path,
        network=torch.compile(Dropping(), backend="eager"),
        resume=True,
    )
    assert torch.equal(again.network.weight, trained.network.weight)


def test_a_resume_under_accumulation_repeats_no_batch(tmp_path):
    def run(folder, watch):
        callbacks = [GradientAccumulationScheduler({0: 2}), watch]
        return wpcn.train(RECIPE, tmp_path / folder, callbacks=callbacks, resume=True)

    whole = run("whole", straight := Watch())
    with pytest.raises(InterruptedError):
        run("cut", first := Watch(stop_at=4))
    resumed = run("cut", second := Watch())
    assert first.seen + second.seen == straight.seen
    assert all(map(torch.equal, whole.parameters(), resumed.parameters()))


@pytest.mark.parametrize("level", [1e-3, torch.tensor(1e-3)])
def test_a_partial_is_recorded_with_its_arguments(tmp_path, level):
    wpcn.train(RECIPE, tmp_path, observe=partial(noisy, level=level))
    wpcn.train(RECIPE, tmp_path, observe=partial(noisy, level=1 * level), resume=True)
    with pytest.raises(ValueError, match="has other observe"):
        wpcn.train(RECIPE, tmp_path, observe=partial(noisy, level=2 * level), resume=True)
    recipe = wpcn.Recipe.load(tmp_path / "recipe.yaml")
    (tmp_path / "recipe.yaml").write_text(
        recipe.model_copy(update={"observe": "functools.partial"}).to_yaml()
    )
    # As 0.6 wrote it.
    assert wpcn.train(RECIPE, tmp_path, observe=partial(noisy, level=level), resume=True)


def test_mixed_precision_predict_and_checkpoints_from_anywhere(tmp_path):
    module, data = wpcn.PredictorModule(RECIPE), wpcn.ChannelDataModule(RECIPE)
    (mixed := trainer(tmp_path, precision="bf16-mixed")).fit(module, data)
    assert mixed.callback_metrics["train/loss"].isfinite()
    (found,) = trainer(tmp_path).predict(module, data)
    h = next(iter(data.test_dataloader()))["h"]
    close(found.rate, module.predictor.solve(h).rate, 1e-6)
    close(
        trainer(tmp_path)
        .predict(module, torch.utils.data.DataLoader(h, 8, generator=torch.Generator()))[0]
        .rate,
        found.rate,
        1e-6,
    )
    mixed.save_checkpoint(path := tmp_path / "a.ckpt")
    with fsspec.open("memory://wpcn/a.ckpt", "wb") as stream:
        stream.write(path.read_bytes())
    for given in (
        lambda: path,
        lambda: io.BytesIO(path.read_bytes()),
        lambda: "memory://wpcn/a.ckpt",
    ):
        close(
            wpcn.PredictorModule.load_from_checkpoint(given()).predictor.solve(h).rate,
            found.rate,
            1e-6,
        )
        (again := wpcn.ChannelDataModule.load_from_checkpoint(given())).setup("test")
        assert torch.equal(next(iter(again.test_dataloader()))["h"], h)


def test_the_tuner_sets_the_learning_rate_and_the_rest_is_refused(tmp_path):
    module, data = wpcn.PredictorModule(RECIPE), wpcn.ChannelDataModule(RECIPE)
    found = Tuner(trainer(tmp_path)).lr_find(
        module, data, num_training=20, early_stop_threshold=None
    )
    assert module.recipe.learning_rate == found.suggestion() != RECIPE.learning_rate
    with pytest.raises(ValueError, match="set the recipe's batch_size"):
        Tuner(trainer(tmp_path)).scale_batch_size(module, datamodule=data)
    with pytest.raises(ValueError, match=r"'16-true' is not supported.*'bf16-mixed'"):
        trainer(tmp_path, precision="16-true").fit(module, data)


@pytest.mark.parametrize("field", ["peak_power", "stored_energy"])
def test_the_predictor_refuses_a_field_before_anything_is_written(tmp_path, field):
    with pytest.raises(ValueError, match=f"^learned does not support {field}"):
        wpcn.train(wpcn.Recipe(**SMALL, system={field: 1e-4}), tmp_path)
    assert not any(tmp_path.iterdir())
