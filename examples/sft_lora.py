"""Fine-tune a chat model with LoRA, with TSASFTTrainer or with TRL's own SFTTrainer.

    pip install ".[trl]"
    python examples/sft_lora.py my_chats.jsonl --plain
    python examples/sft_lora.py my_chats.jsonl

Each line of the file is one record in a format that TRL reads, such as {"text": ...} or
{"messages": [{"role": "user", "content": ...}, {"role": "assistant", "content": ...}]}.
The model is downloaded from Hugging Face.
"""

import argparse
from pathlib import Path

import torch
from datasets import Dataset
from peft import LoraConfig
from trl import SFTConfig, SFTTrainer

from tsa.integrations.trl import TSASFTTrainer


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="a JSON Lines file")
    parser.add_argument("--plain", action="store_true", help="train without tsa")
    parser.add_argument("--model", default="HuggingFaceTB/SmolLM2-135M-Instruct")
    parser.add_argument("--steps", type=int, default=60)
    parser.add_argument("--max-length", type=int, default=256)
    parser.add_argument("--output", default="outputs/sft_lora")
    options = parser.parse_args()
    if not options.data.is_file():
        parser.error(f"{options.data} is not a file")

    data = Dataset.from_json(str(options.data)).train_test_split(test_size=0.05, seed=0)
    trainer = (SFTTrainer if options.plain else TSASFTTrainer)(
        model=options.model,
        train_dataset=data["train"],
        eval_dataset=data["test"],
        peft_config=LoraConfig(r=16, lora_alpha=16, target_modules="all-linear"),
        args=SFTConfig(
            options.output,
            per_device_train_batch_size=2,
            gradient_accumulation_steps=4,
            learning_rate=2e-4,
            warmup_steps=5,
            max_steps=options.steps,
            max_length=options.max_length,
            bf16=torch.cuda.is_available() and torch.cuda.is_bf16_supported(),
            save_strategy="no",
            report_to="none",
        ),
    )
    trainer.train()
    print(f"Validation loss: {trainer.evaluate()['eval_loss']:.4f}")
    trainer.save_model()


if __name__ == "__main__":
    main()
