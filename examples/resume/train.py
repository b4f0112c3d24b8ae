"""Data-parallel training that ends with the same weights however often it is interrupted."""

import os
import subprocess
import time
from pathlib import Path

import torch
import torch.distributed as dist

STEPS = int(os.environ["STEPS"])
SAVE_EVERY = 10


def main() -> None:
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(8, 32), torch.nn.Tanh(), torch.nn.Linear(32, 1))
    optimizer = torch.optim.Adam(network.parameters(), lr=0.01)

    saved = Path(os.environ["SKYLIFT_CHECKPOINT_DIR"], "state.pt")
    done = 0
    if saved.exists():
        state = torch.load(saved)
        network.load_state_dict(state["network"])
        optimizer.load_state_dict(state["optimizer"])
        done = state["step"]
    model = torch.nn.parallel.DistributedDataParallel(network)

    for step in range(done + 1, STEPS + 1):
        # Each batch follows from its step, so a resumed run sees what an unbroken one would.
        inputs = torch.randn(64, 8, generator=torch.Generator().manual_seed(step * dist.get_world_size() + rank))
        loss = (model(inputs) - inputs.sin().sum(dim=1, keepdim=True)).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        # As long as a real step might take, which leaves time to interrupt it.
        time.sleep(0.1)
        if step % SAVE_EVERY == 0 and rank == 0:
            torch.save({"network": network.state_dict(), "optimizer": optimizer.state_dict(), "step": step}, saved)
            subprocess.run(["skylift", "checkpoint", "commit"], check=True)
            attempt, ranks = os.environ["SKYLIFT_ATTEMPT"], dist.get_world_size()
            print(f"attempt {attempt} saved step {step}, loss {loss.item():.4f}, ranks {ranks}")

    if rank == 0:
        weights = torch.cat([parameter.flatten() for parameter in network.parameters()])
        Path(os.environ["SKYLIFT_OUT"], "weights.txt").write_text(f"{weights.tolist()}\n")
    dist.barrier()
    dist.destroy_process_group()


main()
