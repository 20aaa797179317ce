"""A certified law beside do-mpc's own network, on the reactor of benchmarks/plants/vandevusse.yaml.

python benchmarks/do_mpc_network.py results/vandevusse

It needs PyTorch. do-mpc builds and trains its network as in its example CSTR_approximate_mpc. The
labels are drawn as its sampler draws them, but are solved by our solver, which is far quicker.
Both controllers then run from the same feasible starts, and are judged as a certificate's run is.
"""

import argparse
import contextlib
import io
import pickle
import time
from pathlib import Path

import casadi as ca
import do_mpc
import numpy as np
import torch
from do_mpc.approximateMPC import ApproxMPC, Trainer
from runs import header, problem_path, row, scratch

import kernelmpc
from kernelmpc.design.collect import collect
from kernelmpc.mpc.checks import check
from kernelmpc.simulation.reference import Reference
from kernelmpc.simulation.requirements import LIMITS
from kernelmpc.simulation.sampling import Stream

STATES = {"A": (0.1, 2), "B": (0.1, 2), "T": (50, 140), "jacket": (50, 140)}
INPUTS = {"flow": (5, 100), "heat": (-8500, 0)}


def reactor_mpc() -> do_mpc.controller.MPC:
    model = do_mpc.model.Model("continuous")
    a, b, temp, jacket = (model.set_variable("_x", name) for name in STATES)
    flow, heat = (model.set_variable("_u", name) for name in INPUTS)
    rate = 1.287e12 * ca.exp(-9758.3 / (temp + 273.15))
    side = 9.043e9 * ca.exp(-8560 / (temp + 273.15)) * a**2
    released = (11 * rate * b + 41.85 * side - 4.2 * rate * a) / 2.811942
    model.set_rhs("A", flow * (5.1 - a) - rate * a - side)
    model.set_rhs("B", rate * (a - b) - flow * b)
    model.set_rhs("T", released + flow * (130 - temp) + 30.7977 * (jacket - temp))
    model.set_rhs("jacket", (heat + 866.88 * (temp - jacket)) / 10)
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = 20, 0.005
    mpc.settings.supress_ipopt_output()
    error = (model.x["A"] - 0.7) ** 2 + (model.x["B"] - 0.6) ** 2
    mpc.set_objective(lterm=error, mterm=error)
    mpc.set_rterm(flow=0.1, heat=1e-3)
    mpc.scaling["_x", "T"] = mpc.scaling["_x", "jacket"] = mpc.scaling["_u", "flow"] = 100
    mpc.scaling["_u", "heat"] = 2000
    for kind, bounds in (("_x", STATES), ("_u", INPUTS)):
        for name, (low, high) in bounds.items():
            mpc.bounds["lower", kind, name], mpc.bounds["upper", kind, name] = low, high
    mpc.setup()
    return mpc


def write_labels(reference: Reference, samples: int) -> None:
    """The MPC's inputs at uniform states and previous inputs, where it is feasible."""
    low, high = np.array([*STATES.values(), *INPUTS.values()]).T
    z = np.random.default_rng(42).uniform(low, high, (samples, len(low)))
    z = z[reference.feasible(z)]
    u = reference.mpc.start(persist=False)(z)
    z, u = z[np.isfinite(u).all(1)], u[np.isfinite(u).all(1)]
    labels = {"x0": z[:, : len(STATES)], "u_prev": z[:, len(STATES) :], "u0": u}
    (folder := Path("sampling/reactor")).mkdir(parents=True)
    (folder / "data_reactor_opt.pkl").write_bytes(pickle.dumps(labels))


def trained_network(epochs: int) -> ApproxMPC:
    torch.manual_seed(42)
    network = ApproxMPC(reactor_mpc())
    network.settings.n_hidden_layers = 1
    network.setup()

    trainer = Trainer(network)
    trainer.settings.dataset_name, trainer.settings.n_epochs = "reactor", epochs
    trainer.settings.scheduler_flag = True
    trainer.scheduler_settings.cooldown, trainer.scheduler_settings.patience = 0, 50
    trainer.setup()
    trainer.default_training()
    return network


parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("results", type=Path)
parser.add_argument("--samples", type=int, default=10_000)
parser.add_argument("--epochs", type=int, default=3000)
parser.add_argument("--starts", type=int, default=4000)
options = parser.parse_args()

torch.set_num_threads(1)
checked = check(problem_path("vandevusse"))
data = collect(checked.problem, checked.spec)
began = time.process_time()
with contextlib.chdir(scratch()), contextlib.redirect_stdout(io.StringIO()):
    write_labels(data.reference, options.samples)
    network = trained_network(options.epochs)
print(f"Labels and training took {time.process_time() - began:.0f} CPU seconds.\n")


def network_policy(z: np.ndarray) -> np.ndarray:
    """`ApproxMPC.make_step` on a batch. z holds the states, and then the previous inputs."""
    scaled = network.predict(network.scale_inputs(torch.tensor(z)))
    return network.clip_control_actions(network.rescale_outputs(scaled)).numpy()


law = kernelmpc.load(options.results / "controller.json")
reference, stream, rows = data.reference, Stream(0).child("network"), range(options.starts)
cases = reference.run_counted(reference.uniform(stream, rows), reference.unknowns(stream, rows))[1]
cases = cases[np.isfinite(cases.mpc_cost)]

header("controller", "runs", "break a limit", "most often", "by, in the median", "extra cost")
for name, policy in (
    (f"kernelmpc, {law.points} points", lambda z: law(np.nan_to_num(z))),
    (f"do-mpc's network, {network.net.count_params()} numbers", network_policy),
):
    judged = data.judge(policy, cases)[0]
    beyond = judged.excess[:, LIMITS:] * data.requirements.room
    i = int((beyond > 0).sum(0).argmax())
    label, by = checked.problem.model.limits[i].label, np.median(beyond[beyond[:, i] > 0, i])
    extra = judged.gap.sum() / cases.mpc_cost.sum()
    row(name, len(cases), judged.unsafe.sum(), label, float(by), f"{extra:.1%}")
