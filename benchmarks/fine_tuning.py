"""Whether the server's steps are safe for fine-tuning: DistilGPT-2 with LoRA, on Python's library.

It needs the packages transformers and peft, and downloads the model.
"""

import sysconfig
from pathlib import Path

import peft
import torch
import transformers

from fl_mmimo import Run

CLIENTS, ROUNDS, LENGTH, MODEL = 3, 5, 48, "distilbert/distilgpt2"


def losses(step: str | None, whole: bool) -> list[float]:
    """The test loss before training and after each round. `whole` trains the last block itself."""
    torch.manual_seed(0)
    network = transformers.AutoModelForCausalLM.from_pretrained(MODEL).requires_grad_(False)
    if whole:
        network.transformer.h[-1].requires_grad_(True)
    else:
        network = peft.get_peft_model(network, peft.LoraConfig(r=4, fan_in_fan_out=True))
    trained = {name: each for name, each in network.eval().named_parameters() if each.requires_grad}
    text = Path(sysconfig.get_path("stdlib"), "argparse.py").read_text()
    tokens = transformers.AutoTokenizer.from_pretrained(MODEL)(" ".join(text.split()[:2500]))
    rows = torch.tensor(tokens.input_ids[: 80 * LENGTH]).view(80, LENGTH)[torch.randperm(80)]

    def loss_of(weights: dict, batch: torch.Tensor) -> torch.Tensor:
        network.load_state_dict(weights, strict=False)
        return network(batch, labels=batch).loss

    weights = {name: each.detach().clone() for name, each in trained.items()}
    found = [loss_of(weights, rows[-8:]).item()]
    with Run(CLIENTS, server_step=step) as run:
        for _ in range(ROUNDS):
            for turn in (this := run.round(weights, range(CLIENTS))):
                optimiser = torch.optim.Adam(trained.values(), 1e-4 if whole else 3e-3)
                optimiser.zero_grad()
                loss_of(
                    turn.model, rows[:-8][turn.client :: CLIENTS].split(3)[run.rounds]
                ).backward()
                optimiser.step()
                turn.upload({name: each.detach() for name, each in trained.items()})
            weights = this.next_model
            found.append(loss_of(this.averaged_model, rows[-8:]).item())
    return found


if __name__ == "__main__":
    for whole, title in ((False, "LoRA"), (True, "The last block")):
        for step in (None, "momentum", "adam", "muon"):
            print(title, step, *(f"{each:.3f}" for each in losses(step, whole)), flush=True)
