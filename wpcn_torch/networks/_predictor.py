"""Wraps a neural network so that any output of it becomes a feasible allocation."""

from dataclasses import replace
from functools import cache
from itertools import chain

import torch
from torch import Tensor, nn

from ..model._absent_users import has_absent_users, without_absent_users
from ..model._limits import with_beams
from ..model._physics import received_power
from ..model._problem import Array, Problem, make_problem, traced_problem
from ..model._solution import Solution
from ..model._system import DEFAULT_SYSTEM, System
from ..model._values import Given, checked
from ..solvers.common._normalised import normalise
from ..solvers.common._numerics import round_tau
from ..solvers.engine._chunks import with_placeholders
from ..solvers.engine._driver import run
from ..solvers.engine._method import BASIC_FIELDS
from ..solvers.uplink._given_beams import GivenBeams
from ..support._devices import refuse_mps
from ..support._errors import Unsupported, warn_user
from ..support._io import PathLike, as_path
from ..support._ties import clamp, greatest
from ..support._transforms import eager, refuse_vmap
from ..support._user_code import overrides
from ._features import features_of, to_limits
from ._projecting_network import ProjectingNetwork
from ._weights import build_network, describe, load_network, pretrained_file, save_network

_CHUNK_ENTRIES = 2**17  # of one K×K matrix per sample; the activations then stay in cache
_OTHER_OUTPUTS = (
    "; a predictor's network gives τ and beams. For other outputs, such as a surface's phases, "
    "train it through SolverLayer, as train/learned_surface.py does"
)

_ABSENT_WHEN_TRACED = (
    "a compiled or exported predictor takes no rate weight of 0; call Predictor.solve, or leave "
    "the absent users out"
)


def _as_pair(returned: object) -> tuple[Tensor, Tensor]:
    if isinstance(returned, (tuple, list)) and len(returned) == 2:
        logit, output = returned
        if isinstance(logit, Tensor) and isinstance(output, Tensor):
            return logit, output
    raise ValueError(
        "the network must return two tensors, (logit, coefficients), but returned a "
        f"{type(returned).__name__}{_OTHER_OUTPUTS}"
    )


def _is_traceable(argument: object) -> bool:
    return argument is None or isinstance(argument, (Tensor, float, int))


class Predictor(nn.Module):
    """Predicts τ and the energy beams; exact uplink balancing does the rest.

    Under the objective "sum", every user spends its whole budget instead. User k receives g_kᴴv
    from the beam v. The network runs where its weights are, and results are on the device of `h`.

    Args:
        network: Any module that maps `Features` to `(logit, coefficients)`. The beams are the
            unit downlink channels times the complex `coefficients` `(B, K, L)`, scaled to the
            power limit. If the module has `emits_beams = True`, it gives the beams `(B, N, L)`
            themselves instead. Under a limited transmitter, each antenna or beacon is scaled to its
            own limit, and an analog one takes the phases of the beams' sum. `logit` `(B,)` places τ
            between the least that covers every user's circuit energy and 1. The default is an
            untrained `BeamNetwork`, the same every time.

    Example:
        >>> import wpcn_torch as wpcn
        >>> bool(wpcn.Predictor.pretrained().solve(wpcn.paper_channel()).rate > 2.5)
        True
    """

    _objective: str | None = None  # what the weights are for, where that is known

    def __init__(self, network: nn.Module | None = None) -> None:
        super().__init__()
        self.network = build_network("beam", {}, seed=0) if network is None else network

    @classmethod
    def pretrained(cls, name: str | None = None) -> "Predictor":
        """Load a fresh copy of weights that ship with the package.

        Args:
            name: The default, "v2", is for a digital transmitter. "per-antenna" also serves
                beacons, and "analog" is for that transmitter. "v1" knows nothing of harvesters,
                rate weights, a fixed τ or channel error.

        Returns:
            A predictor in eval mode, with frozen weights.

        Raises:
            ValueError: If no weights have that name.
        """
        predictor = cls.load(pretrained_file(name))
        predictor._objective = "min"
        return predictor

    @classmethod
    def load(
        cls, path: PathLike, network: nn.Module | type[nn.Module] | None = None
    ) -> "Predictor":
        """Open a stored predictor. A file never makes us import or run code.

        Args:
            path: A run's folder, a `.safetensors` file or a Lightning `.ckpt`.
            network: For a neural network of your own, its class or an instance.

        Returns:
            A predictor in eval mode. Its weights are frozen; `requires_grad_()` thaws them.

        Raises:
            FileNotFoundError: If there is no such file.
            ValueError: If the file is damaged, or does not fit the neural network.
        """
        loaded, description = load_network(as_path(path), network)
        predictor = cls(loaded)
        predictor._objective = description.get("objective")
        return predictor.eval().requires_grad_(False)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the weights to a file that `load` opens.

        Args:
            path: A name that ends in `.safetensors`.
            overwrite: Whether an existing file may be replaced.

        Raises:
            FileExistsError: If the file exists, and `overwrite` is false.
        """
        save_network(
            self.network,
            as_path(path),
            overwrite,
            describe(self.network, objective=self._objective),
        )

    def forward(
        self,
        h: Array,
        g: Array | None = None,
        system: System = DEFAULT_SYSTEM,
        tau: float | Array | None = None,
        *,
        channel_error: Given | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Predict τ and the energy beams, without solving the uplink.

        User k receives g_kᴴv from the beam v. `torch.compile` and `torch.export` capture this for
        any batch size, unless the neural network calls `unlimited`. The values are then not
        checked.

        Args:
            h: Uplink channels `(..., M, K)`, as amplitude gains.
            g: Downlink channels `(..., N, K)`; `None` means `g = h`.
            system: The WPCN's constants.
            tau: A fixed τ, which the neural network is told. `None` lets it choose.
            channel_error: The relative error power of the channels, if they are estimates.

        Returns:
            τ `(...)` and the beams `(..., N, L)` in √W, in double precision.

        Raises:
            ValueError: If the system is not supported, or the network's outputs have wrong shapes.
        """
        if isinstance(channel_error, str):
            channel_error = checked(channel_error, "channel_error")
        if torch.compiler.is_compiling() and all(map(_is_traceable, (h, g, tau, channel_error))):
            problem, batch = traced_problem(h, g, system, tau=tau, channel_error=channel_error)  # type: ignore[arg-type]
            Learned(self).check(problem, system)
            if problem.weights is not None:
                torch._assert_async((problem.weights > 0).all(), _ABSENT_WHEN_TRACED)
            tau, beams = self._predict_chunk(problem)
        else:
            problem, batch = make_problem(h, g, system, tau, channel_error)
            Learned(self).check(problem, system)
            tau, beams = self._predict(problem)
        beams = beams * problem.power.sqrt()[:, None, None]
        return tau.reshape(batch), beams.reshape((*batch, *beams.shape[1:]))

    @eager
    def solve(
        self,
        h: Array,
        g: Array | None = None,
        system: System = DEFAULT_SYSTEM,
        tau: float | Array | None = None,
        *,
        channel_error: Given | None = None,
        progress: bool = False,
    ) -> Solution:
        """Predict τ and the energy beams, and solve the uplink for them exactly.

        Args:
            h: Uplink channels `(..., M, K)`, as amplitude gains.
            g: Downlink channels `(..., N, K)`; `None` means `g = h`.
            system: The WPCN's constants.
            tau: A fixed τ, which the neural network is told. `None` lets it choose.
            channel_error: The relative error power of the channels, if they are estimates.
            progress: Show a bar on stderr if the work takes over a second.

        Returns:
            A `Solution`, as from `wpcn.solve`, differentiable in the weights and the channels.

        Raises:
            ValueError: If the system is not supported, or the network's outputs have wrong shapes.
        """
        if not overrides(self, Predictor, "solve"):
            warn_of_ignored_overrides(self, "solve", "forward")
        problem, batch = make_problem(h, g, system, tau, channel_error)
        return run(Learned(self), problem, batch, system, progress)

    def _emits_beams(self) -> bool:
        return getattr(self.network, "emits_beams", False)

    def _predict(self, problem: Problem) -> tuple[Tensor, Tensor]:
        refuse_vmap(problem.tensors().values())
        if has_absent_users(problem):
            found = without_absent_users(
                problem,
                lambda part, _: dict(zip(("tau", "beams"), self._predict(part), strict=True)),
            )
            return found["tau"], found["beams"]
        _, antennas, users = problem.h.shape
        size = max(1, _CHUNK_ENTRIES // (users * max(users, antennas // 4, 6)))
        starts = range(0, max(1, len(problem)), size)
        beside = self._beside_the_network(problem)
        taus, beams = zip(
            *(self._predict_chunk(beside[at : at + size].in_double()) for at in starts),
            strict=True,
        )
        return torch.cat(taus).to(problem.h.device), torch.cat(beams).to(problem.h.device)

    def _beside_the_network(self, problem: Problem) -> Problem:
        weight = next(chain(self.network.parameters(), self.network.buffers()), problem.h)
        refuse_mps(weight, "predictor")
        return problem.map(lambda tensor: tensor.to(weight.device))

    def _predict_chunk(self, problem: Problem) -> tuple[Tensor, Tensor]:
        problem, _ = with_placeholders(problem)  # keeps NaN out of the weights' gradient
        scaled, g, _ = normalise(problem)
        weight = next(self.network.parameters(), None)
        precision = torch.float64 if weight is None else weight.dtype
        logit, output = _as_pair(self.network(features_of(problem, scaled, precision)))
        count, rows = g.shape[0], g.shape[1 if self._emits_beams() else 2]
        if logit.shape != (count,) or output.ndim != 3 or output.shape[:2] != (count, rows):
            hint = "; for a row per antenna, set emits_beams = True" * (
                output.shape[1:2] == g.shape[1:2] != (rows,)
            )
            raise ValueError(
                f"the network must return shapes ({count},) and ({count}, {rows}, beams), got "
                f"{tuple(logit.shape)} and {tuple(output.shape)}{hint or _OTHER_OUTPUTS}"
            )
        beams = output.to(g.dtype) if self._emits_beams() else g @ output.to(g.dtype)
        beams = to_limits(problem, beams)
        if problem.tau is not None:
            return problem.tau, beams
        energy = clamp(scaled.energy(received_power(g, beams)), 1e-100)
        least_tau = clamp(greatest(scaled.circuit / energy), high=1)
        tau = least_tau + (1 - least_tau) * clamp(logit.double(), -30, 30).sigmoid()
        return round_tau(tau, problem.precision), beams


def warn_of_ignored_overrides(predictor: Predictor, who: str, *methods: str) -> None:
    """Warn if a subclass overrides these `methods`, which `who` does not call."""
    for method in methods:
        if overrides(predictor, Predictor, method):
            warn_user(
                f"{who} runs only the predictor's network, and ignores "
                f"{type(predictor).__name__}.{method}; put your change in the network, or pass the "
                "τ and the beams that you want to wpcn.UplinkLayer"
            )


@cache
def _pretrained(name: str | None, device: torch.device) -> Predictor:
    # Weights made under inference mode could never take part in a later gradient.
    with torch.inference_mode(False):
        return Predictor.pretrained(name).to(device)


def _pretrained_for(problem: Problem) -> Predictor:
    name = None if problem.groups == 1 else "analog" if problem.is_analog else "per-antenna"
    return _pretrained(name, problem.h.device)


class Learned(GivenBeams):
    """A predictor's τ and beams, by default the pretrained one's, and the best uplink for them."""

    fields = (*BASIC_FIELDS, "rate_weights", "transmitter", "beacons")

    def __init__(self, predictor: Predictor | None = None) -> None:
        # torch 2.10 cannot trace the inherited constructor, whose other defaults are ours anyway.
        self.name, self.predictor = "learned", predictor

    def check(self, problem: Problem, system: System) -> None:
        super().check(problem, system)
        trained = "min" if self.predictor is None else self.predictor._objective
        if (trained, system.objective) == ("min", "sum"):
            raise Unsupported(
                "the pretrained weights do not support the objective 'sum'; train your own, or use "
                "the method 'local-sdma'"
            )
        network = (self.predictor or _pretrained_for(problem)).network
        if isinstance(network, ProjectingNetwork) and problem.channel_error is not None:
            raise Unsupported(
                "the weights for a limited transmitter or beacons do not support channel_error; "
                "leave it out, or train the network `steering` for this system"
            )
        if (trained, system.objective) == ("sum", "min"):
            warn_user("this predictor was trained for the objective 'sum', not 'min'")

    def prepare(self, problem: Problem) -> Problem:
        predictor = self.predictor or _pretrained_for(problem)
        tau, beams = predictor._predict(problem)
        _, antennas, users = problem.g.shape
        # Beams of the network's own may span more than the users' channels do.
        is_free = predictor._emits_beams() or problem.groups > 1
        rank = max(users, beams.shape[-1]) if is_free else users
        self.columns = min(antennas, rank)
        return with_beams(replace(problem, tau=tau), beams, full_power=True)
