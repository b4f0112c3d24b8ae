"""Fits a line with DistributedDataParallel. Each rank has its own data and starting point, and all end alike."""

import json
import os
from pathlib import Path

import torch
import torch.distributed as dist
from torch.nn.parallel import DistributedDataParallel

TRUE_WEIGHTS = [2.0, -3.0, 0.5]
STEPS = 200


def main() -> None:
    on_gpu = torch.cuda.is_available()
    device = torch.device(f"cuda:{os.environ['LOCAL_RANK']}" if on_gpu else "cpu")
    dist.init_process_group("nccl" if on_gpu else "gloo")
    rank = dist.get_rank()

    torch.manual_seed(rank)
    inputs = torch.randn(256, len(TRUE_WEIGHTS), device=device)
    targets = inputs @ torch.tensor(TRUE_WEIGHTS, device=device) + 0.1 * torch.randn(256, device=device)
    line = torch.nn.Linear(len(TRUE_WEIGHTS), 1, bias=False).to(device)
    model = DistributedDataParallel(line)
    optimizer = torch.optim.SGD(model.parameters(), lr=0.1)
    for _ in range(STEPS):
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(inputs).squeeze(1), targets).backward()
        optimizer.step()

    weights = line.weight.flatten().tolist()
    print(f"rank {rank} of {dist.get_world_size()}: weights {weights}")
    (Path(os.environ["SKYLIFT_OUT"]) / f"weights-{rank}.json").write_text(json.dumps(weights))
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    main()
